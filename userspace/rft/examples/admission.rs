//! Admission control: each E2 node may have 100 phones. Run it on each host as `admission -c FILE`.

use holdline_rft::{Context, Error, Handle, Message, Reply, Role, Subscription, XApp};

#[derive(Debug, Default)]
struct Phones(i64);

impl Context for Phones {
    type Update = i64;

    fn apply(&mut self, change: &i64) {
        self.0 += change;
    }

    fn snapshot(&self) -> Vec<u8> {
        self.0.to_be_bytes().to_vec()
    }

    fn restore(snapshot: &[u8]) -> Result<Self, Error> {
        Ok(Self(i64::from_be_bytes(snapshot.try_into()?)))
    }
}

struct Admission;

impl XApp for Admission {
    type Context = Phones;

    fn subscriptions(&self) -> Vec<Subscription> {
        vec![Subscription::new("1.3.6.1.4.1.32473.2", b"").insert(b"")]
    }

    fn handle(
        &mut self,
        message: &Message,
        phones: &mut Handle<Phones>,
        role: Role,
    ) -> Result<Vec<Reply>, Error> {
        let indication = message.indication()?;
        // A backup's count may be a little old, so it leaves a margin.
        let limit = if role == Role::Primary { 100 } else { 90 };
        let (change, verdict) = match &indication.message[..] {
            b"leave" => (-1, "ok"),
            b"enter" if phones.0 < limit => (1, "ok"),
            _ => (0, "no"),
        };
        phones.update(change);
        Ok(vec![Reply::control(&indication, b"", verdict.as_bytes())?])
    }
}

fn main() -> std::process::ExitCode {
    holdline_rft::main(Admission)
}
