//! `holdline demo rft`.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use holdline_lab::{Lab, Outcome, PATIENCE, wait_up_to};
use tokio::task::JoinSet;

use super::ran::{INTERVAL, Ran, Tally};
use super::{MONITORS, RAN, RftLab, TERMINATIONS};

const SITES: u64 = 10;
/// How many answers show that service goes on.
const STRETCH: u64 = 500;

fn run_sites(ran: &Arc<Ran>) -> Outcome {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut sites = JoinSet::new();
        for number in 1..=SITES as u32 {
            let ran = ran.clone();
            sites.spawn(async move { ran.run_site(number).await });
        }
        while let Some(ended) = sites.join_next().await {
            ended??;
        }
        Ok(())
    })
}

pub fn run(recipe: &RftLab, lab: &Lab, out: &mut dyn Write) -> Outcome {
    if recipe.members < 3 {
        return Err("the demo kills members, and needs at least 3 for a majority to remain".into());
    }
    let ran = Arc::new(Ran::default());
    std::thread::scope(|scope| {
        let sites = scope.spawn(|| lab.enter(RAN, || run_sites(&ran))?);
        let told = Story { recipe, lab, ran: &ran, has_failed: &|| sites.is_finished(), out }.tell();
        ran.is_over.store(true, Ordering::Relaxed);
        sites.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(told)
    })
}

struct Story<'a> {
    recipe: &'a RftLab,
    lab: &'a Lab,
    ran: &'a Ran,
    has_failed: &'a dyn Fn() -> bool,
    out: &'a mut dyn Write,
}

impl Story<'_> {
    fn wait(&self, what: &str, holds: impl Fn(&Tally) -> bool) -> Outcome {
        let probe =
            || Ok(if (self.has_failed)() { Some(false) } else { holds(&self.ran.tally()).then_some(true) });
        if wait_up_to(PATIENCE, what, probe)? { Ok(()) } else { Err("the E2 nodes have stopped".into()) }
    }

    fn stretch(&self) -> Outcome {
        let goal = self.ran.tally().sent + STRETCH;
        self.wait("more answers", |tally| tally.answered >= goal)
    }

    /// Kills a host, and brings it back once the others have done without it.
    fn kill(&mut self, host: &str, what: &str) -> Outcome {
        writeln!(self.out, "Killing {host}, {what}.")?;
        self.ran.tally().slowest = Duration::ZERO;
        let (before, members) = (self.ran.tally().by_backups, self.recipe.selectors());
        self.lab.kill(host)?;
        RftLab::settle(
            self.lab,
            &members.iter().filter(|member| *member != host).cloned().collect::<Vec<_>>(),
        )?;
        self.stretch()?;
        let Tally { by_backups, slowest, .. } = *self.ran.tally();
        writeln!(
            self.out,
            "  backups gave {} answers; the slowest of all took {} ms",
            by_backups - before,
            slowest.as_millis()
        )?;
        self.lab.start(host)?;
        RftLab::settle(self.lab, &members)?;
        self.stretch()?;
        Ok(writeln!(self.out, "  {host} is back")?)
    }

    fn leader(&self) -> Option<String> {
        RftLab::host_at(self.lab, RftLab::status(self.lab, "x0")?.leader?)
    }

    fn tell(&mut self) -> Outcome {
        let (lab, members) = (self.lab, self.recipe.selectors());
        self.wait("subscriptions", |tally| tally.subscriptions == 2 * SITES)?;
        self.stretch()?;
        let rate = SITES as f32 / INTERVAL.as_secs_f32();
        writeln!(
            self.out,
            "{SITES} E2 nodes send {rate} indications a second, and each waits for a control request."
        )?;
        writeln!(self.out, "Every member has asked for them, and each node has one subscription for all:")?;
        let nodes = lab.holdline(TERMINATIONS[0], &["xapp", "nodes"])?;
        nodes.lines().take(3).try_for_each(|line| writeln!(self.out, "{line}"))?;
        writeln!(self.out, "...\n\n{}", lab.holdline("x0", &["xapp", "list"])?)?;

        let leader = self.leader();
        let follower = members.iter().find(|member| Some(*member) != leader.as_ref()).ok_or("no follower")?;
        self.kill(follower, "a primary")?;
        self.kill(&self.leader().ok_or("the group has no leader")?, "the Raft leader")?;
        self.kill(RftLab::active_termination(lab)?, "the active E2 termination")?;

        self.ran.is_quiet.store(true, Ordering::Relaxed);
        self.wait("the last answers", |tally| tally.answered == tally.sent)?;
        let states = RftLab::equal_copies(lab, &members)?;
        writeln!(self.out, "\n{}", lab.holdline("x0", &["xapp", "show"])?)?;
        let Tally { subscriptions, sent, phones, .. } = *self.ran.tally();
        if subscriptions != 2 * SITES || states.len() as u64 != SITES {
            return Err(format!(
                "{SITES} nodes got {subscriptions} subscriptions, and have {} contexts",
                states.len()
            )
            .into());
        }
        let counts = states.iter().flat_map(|(_, state)| {
            state.split([',', '}']).filter_map(|cell| cell.rsplit_once(": ")?.1.parse::<i64>().ok())
        });
        let log = MONITORS
            .iter()
            .map(|host| std::fs::read_to_string(lab.host_dir(host).join("holdline.log")))
            .collect::<Result<String, _>>()?;
        let measurement =
            log.lines().rfind(|line| line.contains("DRB.")).ok_or("the KPM monitor printed nothing")?;
        writeln!(self.out, "The KPM monitor printed lines such as: {measurement}")?;
        writeln!(
            self.out,
            "The selector counts {} of {phones} phones; a crash may lose its last few updates.",
            counts.sum::<i64>()
        )?;
        writeln!(
            self.out,
            "All {sent} indications were answered once, on the same associations and subscriptions."
        )?;
        Ok(writeln!(self.out, "Every backup equals its primary.")?)
    }
}
