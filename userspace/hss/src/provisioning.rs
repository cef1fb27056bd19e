//! The daemon's end of `holdline subscriber`.

use holdline_node::{BoxFuture, Reply, Role, RoleError, Table};
use holdline_sandstone::Store;
use serde::{Deserialize, Serialize};
use serde_json::{Value, from_value, to_value};

use crate::directory::{Change, SaveOptions};
use crate::records::{self, RecordError, Records};
use crate::subscriber::{self, Field, Form, ImsIdentities, Mme, Profile, Registration, Subscriber};

/// The most subscribers in one request or answer.
pub(crate) const BATCH: usize = 128;

/// The arguments of `subscriber.save`, whose answer is a [`Saved`] for each form.
#[derive(Serialize, Deserialize)]
pub(crate) struct Save {
    pub forms: Vec<Form>,
    pub options: SaveOptions,
}

pub(crate) type Saved = Result<Change, String>;

/// The arguments of `subscriber.list`.
#[derive(Serialize, Deserialize)]
pub(crate) struct List {
    pub after: Option<Vec<u8>>,
    pub with_keys: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    pub forms: Vec<Form>,
    pub next: Option<Vec<u8>>,
}

/// The answer to `subscriber.show`, whose argument is any identity.
#[derive(Serialize, Deserialize)]
pub(crate) struct Shown {
    #[serde(flatten)]
    pub profile: Profile,
    pub sqn: u64,
    pub mme: Option<Mme>,
    pub ims: Registration,
}

/// Answers the `subscriber` verbs. It needs no table, only the store.
pub struct Provisioning {
    records: Records,
}

impl Provisioning {
    /// Works on the subscribers in `store`.
    pub fn new(store: &Store) -> Self {
        Self { records: Records::new(store) }
    }

    /// The store's `role`, with these verbs added to its own.
    pub fn beside(self, role: impl Role) -> impl Role {
        Beside(self, role)
    }

    /// Answers a control verb, or gives `None` for one that it does not know.
    pub async fn request(&self, verb: &str, args: Value) -> Option<Reply> {
        Some(match verb {
            "subscriber.save" => self.save(args).await,
            "subscriber.show" => self.show(args).await,
            "subscriber.del" => self.delete(args).await,
            "subscriber.list" => self.list(args).await,
            _ => return None,
        })
    }

    async fn save(&self, args: Value) -> Reply {
        // Serde's own message would quote the input, keys included.
        let Save { forms, options } = from_value(args).map_err(|_| "malformed subscribers")?;
        if forms.len() > BATCH {
            return Err(format!("at most {BATCH} subscribers fit in one request").into());
        }
        let save = |records: Records, form| async move { records.save(&form, options).await };
        let results = self.for_each(forms, save).await?;
        let saved: Vec<Saved> =
            results.into_iter().map(|each| each.map_err(|error| error.to_string())).collect();
        Ok(to_value(saved)?)
    }

    async fn show(&self, args: Value) -> Reply {
        let profile = self.find(&from_value::<String>(args)?).await?.profile;
        let imsi = &profile.imsi;
        let sqn = self.records.get(&records::sqn(imsi)).await?.unwrap_or_default().sqn();
        let mme = self.records.get(&records::mme(imsi)).await?.flatten();
        let ims = self.records.get(&records::registration(imsi)).await?.unwrap_or_default();
        Ok(to_value(Shown { profile, sqn, mme, ims })?)
    }

    async fn delete(&self, args: Value) -> Reply {
        let imsi =
            subscriber::parse_imsi(&from_value::<String>(args)?).map_err(|error| format!("imsi {error}"))?;
        match self.records.remove(&imsi).await? {
            true => Ok(imsi.into()),
            false => Err(format!("no subscriber has the IMSI {imsi}").into()),
        }
    }

    async fn list(&self, args: Value) -> Reply {
        let List { after, with_keys } = from_value(args)?;
        let (imsis, next) = self.records.imsis(after, BATCH).await?;
        let read = |records: Records, imsi: String| async move {
            let Some(Subscriber { profile, keys }) = records.get(&records::profile(&imsi)).await? else {
                return Ok(None);
            };
            let mut form = Form::of(&profile);
            let counter = records.get(&records::sqn(&imsi)).await?.unwrap_or_default();
            form.0.insert(Field::Sqn, format!("0x{:012x}", counter.sqn()));
            if with_keys {
                form.0.extend([(Field::K, hex::encode(keys.k)), (Field::Opc, hex::encode(keys.opc))]);
            }
            Ok(Some(form))
        };
        let forms = self.for_each(imsis, read).await?.into_iter().filter_map(Result::transpose);
        Ok(to_value(Listing { forms: forms.collect::<Result<_, RecordError>>()?, next })?)
    }

    async fn find(&self, identity: &str) -> Result<Subscriber, RoleError> {
        let identity = identity.trim();
        // This node may have no [hss] table to say how long the network code is.
        let identities = |found: &Subscriber| [2, 3].map(|digits| ImsIdentities::of(&found.profile, digits));
        let found = if identity.contains(':') {
            let impu = subscriber::canonical_impu(identity);
            let has_it = |found: &_| identities(found).iter().any(|each| each.has_impu(&impu));
            self.records.find_in_ims(Field::Impu, &impu, has_it).await?
        } else if identity.contains('@') {
            let impi = subscriber::canonical_impi(identity);
            let has_it = |found: &_| identities(found).iter().any(|each| each.impi == impi);
            self.records.find_in_ims(Field::Impi, &impi, has_it).await?
        } else if let Ok(digits) = subscriber::parse_msisdn(identity) {
            match self.records.get(&records::profile(&digits)).await? {
                Some(found) if !identity.starts_with('+') => Some(found),
                _ => self.records.owner(Field::Msisdn, &digits).await?,
            }
        } else {
            None
        };
        Ok(found.ok_or_else(|| format!("no subscriber has the IMSI, MSISDN, IMPI or IMPU {identity:?}"))?)
    }

    /// Runs all at once, so that the store can commit them together, and keeps their order.
    async fn for_each<T, F>(
        &self,
        items: Vec<T>,
        work: impl Fn(Records, T) -> F,
    ) -> Result<Vec<F::Output>, RoleError>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let tasks: Vec<_> =
            items.into_iter().map(|item| tokio::spawn(work(self.records.clone(), item))).collect();
        let mut results = Vec::new();
        for task in tasks {
            results.push(task.await?);
        }
        Ok(results)
    }
}

struct Beside<R>(Provisioning, R);

impl<R: Role> Role for Beside<R> {
    fn status(&self) -> BoxFuture<'_, Value> {
        self.1.status()
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        if verb.starts_with("subscriber.") {
            Box::pin(self.0.request(verb, args))
        } else {
            self.1.request(verb, args)
        }
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        self.1.reload(table)
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        self.1.shutdown()
    }
}
