//! Adds, finds and deletes subscribers, and keeps their indexes.
//!
//! The store has no transactions, so the profile decides: it is written last and deleted first, and
//! an index entry counts only if the profile agrees. A crash leaves nothing that a reader can see.

use holdline_diameter::s6a::CANCEL_SUBSCRIPTION_WITHDRAWN;
use holdline_sandstone::Condition;
use serde::{Deserialize, Serialize};

use crate::mailbox::Cancellation;
use crate::records::{self, Claim, RecordError, Records};
use crate::sqn::Counter;
use crate::subscriber::{Alias, Field, Form, Registration, Subscriber, leading_digits};

/// How long an index entry is respected while its profile may still be on the way.
const CLAIM_GRACE_SECONDS: u64 = 60;

#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error("{0}")]
    Invalid(String),
    #[error("subscriber {0} exists with other values; pass --replace to change it")]
    Exists(String),
    #[error("{} {} belongs to subscriber {owner}", alias.field.heading(), alias.value)]
    Taken { alias: Alias, owner: String },
    #[error(transparent)]
    Record(#[from] RecordError),
}

/// What saving a form did, or would do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Replaced,
    Unchanged,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SaveOptions {
    /// Whether an existing subscriber may change.
    pub replace: bool,
    /// Only finds out whether the form would be accepted.
    pub dry_run: bool,
}

impl Records {
    pub async fn save(&self, form: &Form, options: SaveOptions) -> Result<Change, DirectoryError> {
        let given = form.parse().map_err(DirectoryError::Invalid)?;
        let imsi = given.profile.imsi.as_str();
        let (old, unchanged) = self.get_for_update(&records::profile(imsi)).await?;
        let new = form.apply_to(old.as_ref()).map_err(DirectoryError::Invalid)?;
        let change = match &old {
            None => Change::Added,
            Some(old) if *old == new => Change::Unchanged,
            Some(_) if options.replace => Change::Replaced,
            Some(_) => return Err(DirectoryError::Exists(imsi.to_owned())),
        };
        let mut unclaimed = Vec::new();
        for alias in new.profile.aliases() {
            unclaimed.extend(self.check_claim(&alias, imsi).await?.map(|condition| (alias, condition)));
        }
        if options.dry_run {
            return Ok(change);
        }

        let claim = Claim { imsi: imsi.to_owned(), at_seconds: records::now().as_secs() };
        for (alias, condition) in unclaimed {
            self.put(&records::index(&alias), &claim, condition).await?;
        }
        match given.sqn {
            sqn if change == Change::Added => self.create_state(imsi, sqn.unwrap_or(0)).await?,
            Some(sqn) => {
                let raise = |counter: &mut Counter| *counter = counter.raised_to(sqn, records::now());
                self.update(&records::sqn(imsi), raise).await?;
            }
            None => {}
        }
        if change != Change::Unchanged {
            self.put(&records::profile(imsi), &new, unchanged).await?;
        }
        let kept = new.profile.aliases();
        for alias in old.iter().flat_map(|old| old.profile.aliases()).filter(|alias| !kept.contains(alias)) {
            self.release(&alias, imsi).await;
        }
        Ok(change)
    }

    /// Deletes a subscriber, has its MME told, and says whether it existed.
    pub async fn remove(&self, imsi: &str) -> Result<bool, RecordError> {
        let keys =
            (records::profile(imsi), records::mme(imsi), records::sqn(imsi), records::registration(imsi));
        let (Some(subscriber), mme) = tokio::try_join!(self.get(&keys.0), self.get(&keys.1))? else {
            return Ok(false);
        };
        self.delete(&keys.0).await?;
        // What a failure leaves from here on is never read, and is overwritten by the next add.
        _ = tokio::join!(self.delete(&keys.1), self.delete(&keys.2), self.delete(&keys.3));
        if let Some(mme) = mme.flatten() {
            Cancellation::new(imsi, mme, CANCEL_SUBSCRIPTION_WITHDRAWN).post(self).await;
        }
        for alias in subscriber.profile.aliases() {
            self.release(&alias, imsi).await;
        }
        Ok(true)
    }

    /// The subscriber that was provisioned with this MSISDN, IMPI or IMPU.
    pub async fn owner(&self, field: Field, value: &str) -> Result<Option<Subscriber>, RecordError> {
        let alias = Alias { field, value: value.to_owned() };
        let Some(claim) = self.get(&records::index(&alias)).await? else { return Ok(None) };
        let subscriber = self.get(&records::profile(&claim.imsi)).await?;
        Ok(subscriber.filter(|subscriber| subscriber.profile.aliases().contains(&alias)))
    }

    /// The first subscriber that passes `test`, of those that a canonical IMPI or IMPU may belong
    /// to: by its index, or by the IMSI or MSISDN in it.
    pub async fn find_in_ims(
        &self,
        field: Field,
        identity: &str,
        test: impl Fn(&Subscriber) -> bool,
    ) -> Result<Option<Subscriber>, RecordError> {
        let provisioned = self.owner(field, identity).await?;
        let Some(digits) = leading_digits(identity).filter(|_| provisioned.is_none()) else {
            return Ok(provisioned);
        };
        let derived = match identity.contains('+') {
            true => self.owner(Field::Msisdn, digits).await?,
            false => self.get(&records::profile(digits)).await?,
        };
        Ok(derived.filter(test))
    }

    /// These exist from the start, because the store modifies with fewer copies than it adds with.
    async fn create_state(&self, imsi: &str, sqn: u64) -> Result<(), RecordError> {
        let keys = (records::sqn(imsi), records::mme(imsi), records::registration(imsi));
        let counter = Counter::new(sqn, records::now());
        tokio::try_join!(
            self.put(&keys.0, &counter, Condition::Always),
            self.put(&keys.1, &None, Condition::Always),
            self.put(&keys.2, &Registration::NotRegistered, Condition::Always),
        )?;
        Ok(())
    }

    /// The condition under which `imsi` may claim the alias, or `None` if it has already.
    async fn check_claim(&self, alias: &Alias, imsi: &str) -> Result<Option<Condition>, DirectoryError> {
        let (claim, unchanged) = self.get_for_update(&records::index(alias)).await?;
        match claim {
            Some(claim) if claim.imsi == imsi => Ok(None),
            Some(claim)
                if records::now().as_secs() < claim.at_seconds + CLAIM_GRACE_SECONDS
                    || self.owner(alias.field, &alias.value).await?.is_some() =>
            {
                Err(DirectoryError::Taken { alias: alias.clone(), owner: claim.imsi })
            }
            _ => Ok(Some(unchanged)),
        }
    }

    /// An entry that cannot be deleted now does no harm: no profile agrees with it.
    async fn release(&self, alias: &Alias, imsi: &str) {
        let key = records::index(alias);
        if matches!(self.get(&key).await, Ok(Some(claim)) if claim.imsi == imsi) {
            self.delete(&key).await.ok();
        }
    }
}
