//! Reads each value as people type it and spreadsheets save it. An error completes a sentence that
//! starts with the field's name.

use super::{Apn, canonical_impi, canonical_impu};
use crate::config::is_domain_name;
use crate::sqn::MAX_SQN;

const MAX_APNS: usize = 16;
const MAX_IMPUS: usize = 16;
const MAX_TEXT_BYTES: usize = 200;
/// The most that S6a's 32-bit rates can say.
const MAX_MBPS: u32 = u32::MAX / 1_000_000;

const AS_TEXT: &str = "format the column as text and enter the values again";

/// The value in quotes, unless it could be a key that slipped into the wrong column.
fn shown(text: &str) -> String {
    let could_be_key = text.chars().filter(char::is_ascii_hexdigit).count() > 20;
    if could_be_key || text.len() > 60 { "value".into() } else { format!("{text:?}") }
}

fn without(text: &str, separators: &[char]) -> String {
    text.chars().filter(|each| !each.is_whitespace() && !separators.contains(each)).collect()
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Refuses `1.01E+12`, `1,01E+12` and `1E+15`.
fn refuse_scientific(text: &str) -> Result<(), String> {
    let Some((mantissa, exponent)) = text.split_once(['E', 'e']) else { return Ok(()) };
    let is_number =
        is_digits(&mantissa.replacen(['.', ','], "", 1)) && is_digits(exponent.trim_start_matches('+'));
    if is_number && text.contains(['.', ',', '+']) {
        return Err(format!("is in scientific notation, so a spreadsheet has lost digits; {AS_TEXT}"));
    }
    Ok(())
}

/// 15 digits, or 14 if they cannot be what is left of 15: no country's code starts with 0, 1 or 8.
pub fn parse_imsi(text: &str) -> Result<String, String> {
    let (digits, shown) = (without(text, &['-']), shown(text));
    refuse_scientific(&digits).map_err(|cause| format!("{shown} {cause}"))?;
    match digits.len() {
        _ if !is_digits(&digits) && is_digits(&without(&digits, &['.', ',', '\''])) => {
            Err(format!("{shown} was formatted as a number by a spreadsheet; {AS_TEXT}"))
        }
        _ if !is_digits(&digits) => Err(format!("{shown} must have digits only")),
        15 => Ok(digits),
        14 if !digits.starts_with(['0', '1', '8']) => Ok(digits),
        length @ (13 | 14) if !digits.starts_with('0') => Err(format!(
            "{shown} has {length} digits, not 15, as when a spreadsheet drops leading zeros; {AS_TEXT}"
        )),
        length => Err(format!("{shown} has {length} digits, not 15")),
    }
}

pub fn parse_msisdn(text: &str) -> Result<String, String> {
    refuse_scientific(text).map_err(|cause| format!("{} {cause}", shown(text)))?;
    let digits = without(text, &['-', '(', ')']);
    let digits = digits.strip_prefix('+').unwrap_or(&digits);
    if !is_digits(digits) || digits.len() > 15 {
        return Err(format!("{} must be a phone number of up to 15 digits", shown(text)));
    }
    Ok(digits.to_owned())
}

/// Never quotes the value.
pub fn parse_hex<const BYTES: usize>(text: &str) -> Result<[u8; BYTES], String> {
    refuse_scientific(text)?;
    let digits = without(text, &[':', '-']).to_ascii_lowercase();
    let digits = digits.strip_prefix("0x").unwrap_or(&digits);
    if !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(format!("must have only the hex digits 0-9 and a-f, {} of them", BYTES * 2));
    }
    let mut bytes = [0; BYTES];
    hex::decode_to_slice(digits, &mut bytes).map_err(|_| {
        let complaint = format!("has {} hex digits, not {}", digits.len(), BYTES * 2);
        if is_digits(digits) && digits.len() < BYTES * 2 {
            return format!("{complaint}, as when a spreadsheet drops leading zeros; {AS_TEXT}");
        }
        complaint
    })?;
    Ok(bytes)
}

/// Decimal, or hex if it has `0x`, a letter, or twelve digits of which the first is a zero.
pub fn parse_sqn(text: &str) -> Result<u64, String> {
    refuse_scientific(text)?;
    let digits = without(text, &[':']).to_ascii_lowercase();
    let is_decimal = is_digits(&digits) && !(digits.len() == 12 && digits.starts_with('0'));
    let sqn = u64::from_str_radix(digits.trim_start_matches("0x"), if is_decimal { 10 } else { 16 });
    let complaint = || format!("{} must be a number of up to 48 bits, such as 64 or 0x40", shown(text));
    sqn.ok().filter(|sqn| *sqn <= MAX_SQN).ok_or_else(complaint)
}

pub fn parse_mbps(text: &str) -> Result<u32, String> {
    // A spreadsheet may add ".0" or ",00". Three zeros could be a thousand.
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros)).unwrap_or(text);
    let complaint =
        || format!("{} must be a whole number from 1 to {MAX_MBPS}, with no separators", shown(text));
    whole.parse().ok().filter(|rate| (1..=MAX_MBPS).contains(rate)).ok_or_else(complaint)
}

pub fn parse_name(text: &str) -> Result<String, String> {
    if text.len() > MAX_TEXT_BYTES || text.contains(char::is_control) {
        return Err(format!("must be one line of up to {MAX_TEXT_BYTES} bytes"));
    }
    Ok(text.to_owned())
}

fn is_identity(text: &str) -> bool {
    text.len() <= MAX_TEXT_BYTES && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b',')
}

pub fn parse_impi(text: &str) -> Result<String, String> {
    let has_both_parts =
        text.split_once('@').is_some_and(|(user, realm)| !user.is_empty() && is_domain_name(realm));
    if !is_identity(text) || !has_both_parts {
        return Err(format!("{} must look like user@example.org", shown(text)));
    }
    Ok(canonical_impi(text))
}

pub fn parse_impus(text: &str) -> Result<Vec<String>, String> {
    parse_list(text, MAX_IMPUS, String::eq, |item| {
        let impu = canonical_impu(item);
        let is_uri = match impu.split_once(':') {
            Some(("tel", number)) => parse_msisdn(number).is_ok(),
            Some(("sip" | "sips", address)) => !address.is_empty() && !address.ends_with('@'),
            _ => false,
        };
        // Dropping the parameters must not drop a second identity.
        let hides_another = item.split(';').skip(1).any(|parameter| parameter.contains(':'));
        if !is_identity(item) || !is_uri || hides_another {
            return Err(format!("{} must be sip: or tel: URIs, with spaces between them", shown(item)));
        }
        Ok(impu)
    })
}

/// The QoS class of an APN that does not name one.
pub fn default_qci(apn: &str) -> u32 {
    if apn == "ims" { 5 } else { 9 }
}

pub fn parse_apns(text: &str) -> Result<Vec<Apn>, String> {
    let parse = |item: &str| {
        let (name, qci) = item.split_once(':').map_or((item, None), |(name, qci)| (name, Some(qci)));
        if name != "*" && (name.len() > 62 || !is_domain_name(name)) {
            return Err(format!("{} must be a name of letters, digits, hyphens and dots, or *", shown(item)));
        }
        // A default bearer has no guaranteed bit rate (TS 23.203 table 6.1.7).
        match qci.map_or(Ok(default_qci(name)), str::parse) {
            Ok(qci @ (5..=9 | 69 | 70 | 79 | 80 | 128..=254)) => Ok(Apn { name: name.to_owned(), qci }),
            _ => Err(format!("{} must have a QCI of 5 to 9, 69, 70, 79, 80 or 128 to 254", shown(item))),
        }
    };
    let text = text.to_ascii_lowercase().replace(';', " ");
    let apns = parse_list(&text, MAX_APNS, |a: &Apn, b| a.name == b.name, parse)?;
    if apns[0].name == "*" {
        return Err("must start with the default APN, which cannot be *".into());
    }
    Ok(apns)
}

/// From one to `max` different items, with spaces or commas between them.
fn parse_list<T>(
    text: &str,
    max: usize,
    same: impl Fn(&T, &T) -> bool,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let mut items = Vec::new();
    for word in text.replace(',', " ").split_whitespace().take(max + 1) {
        let item = parse(word)?;
        if items.iter().any(|earlier| same(earlier, &item)) {
            return Err(format!("has {} twice", shown(word)));
        }
        items.push(item);
    }
    if !(1..=max).contains(&items.len()) {
        return Err(format!("must have from 1 to {max} items"));
    }
    Ok(items)
}
