//! IMS identities (TS 23.003 section 13), and the profile that an S-CSCF downloads (TS 29.228 annex E).

use super::Profile;

/// A subscriber's identities, provisioned or derived, in canonical form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ImsIdentities {
    pub impi: String,
    /// The default comes first.
    pub impus: Vec<String>,
    /// What a phone without an ISIM registers with. It shows the IMSI, so it is barred from calls.
    pub temporary: Option<String>,
}

impl ImsIdentities {
    pub fn of(profile: &Profile, mnc_digits: usize) -> Self {
        let digits = |range| profile.imsi.get(range).unwrap_or_default();
        let domain = format!("ims.mnc{:0>3}.mcc{}.3gppnetwork.org", digits(3..3 + mnc_digits), digits(0..3));
        let derived_impi = format!("{}@{domain}", profile.imsi);
        let temporary = format!("sip:{derived_impi}");
        let mut impus = match &profile.msisdn {
            _ if !profile.impus.is_empty() => profile.impus.clone(),
            Some(msisdn) => vec![format!("sip:+{msisdn}@{domain}")],
            None => vec![temporary.clone()],
        };
        let number = profile.msisdn.as_ref().map(|msisdn| format!("tel:+{msisdn}"));
        impus.extend(number.filter(|number| !impus.contains(number)));
        let temporary = Some(temporary).filter(|temporary| !impus.contains(temporary));
        Self { impi: profile.impi.clone().unwrap_or(derived_impi), impus, temporary }
    }

    pub fn has_impu(&self, impu: &str) -> bool {
        self.impus.iter().chain(&self.temporary).any(|own| own == impu)
    }

    /// The content of User-Data.
    pub fn to_xml(&self) -> String {
        let identity = |impu: &str, barred: u8| {
            let barring = format!("<BarringIndication>{barred}</BarringIndication>");
            format!("<PublicIdentity>{barring}<Identity>{}</Identity></PublicIdentity>", escape(impu))
        };
        let usable = self.impus.iter().map(|impu| identity(impu, 0));
        let identities: String = usable.chain(self.temporary.iter().map(|impu| identity(impu, 1))).collect();
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?><IMSSubscription><PrivateID>{}</PrivateID>\
             <ServiceProfile>{identities}</ServiceProfile></IMSSubscription>",
            escape(&self.impi)
        )
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Lowers the case of the realm, which is a DNS name.
pub fn canonical_impi(impi: &str) -> String {
    match impi.rsplit_once('@') {
        Some((user, realm)) => format!("{user}@{}", realm.to_ascii_lowercase()),
        None => impi.to_owned(),
    }
}

/// Drops a URI's parameters and a number's separators.
pub fn canonical_impu(impu: &str) -> String {
    let (scheme, rest) = impu.split_once(':').unwrap_or(("", impu));
    let bare = |part: &str| part.split([';', '?']).next().unwrap_or_default().to_ascii_lowercase();
    match (scheme.to_ascii_lowercase(), rest.rsplit_once('@')) {
        (scheme, _) if scheme == "tel" => {
            format!("tel:+{}", bare(rest).replace(['+', '-', '.', '(', ')'], ""))
        }
        (scheme, Some((user, host))) => format!("{scheme}:{user}@{}", bare(host)),
        (scheme, None) => format!("{scheme}:{}", bare(rest)),
    }
}

/// The IMSI or MSISDN that an identity would have been derived from.
pub fn leading_digits(identity: &str) -> Option<&str> {
    let user = identity.split('@').next()?.rsplit([':', '+']).next()?;
    Some(user).filter(|user| (1..=15).contains(&user.len()) && user.bytes().all(|byte| byte.is_ascii_digit()))
}
