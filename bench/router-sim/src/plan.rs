//! Everything about a run that its seed decides in advance. Times are in microseconds.

use fastrand::Rng;

use crate::streams::Variant;

pub const MILLISECOND: u64 = 1000;
pub const SECOND: u64 = 1000 * MILLISECOND;

/// Heartbeats have settled by then.
pub const CONNECT_AT: u64 = SECOND;

/// The network misbehaves only this long, so that a healthy replica's bad luck cannot add up to a stall.
pub const WEATHER_ENDS: u64 = 11 * SECOND;

/// How one link treats packets.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    pub delay: u64,
    pub loss: f64,
    pub duplication: f64,
    /// The chance that a packet is held back, by up to [`Weather::MAX_HOLD`].
    pub reordering: f64,
}

impl Weather {
    pub const MAX_HOLD: u64 = 5 * MILLISECOND;

    fn draw(rng: &mut Rng, max_delay: u64) -> Self {
        let mut chance = |most: f64| if rng.bool() { 0.0 } else { rng.f64() * most };
        let (loss, duplication, reordering) = (chance(0.04), chance(0.05), chance(0.1));
        Self { delay: rng.u64(20..max_delay), loss, duplication, reordering }
    }
}

/// How one endpoint's TCP and application are set up.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub receive_buffer: usize,
    pub send_buffer: usize,
    pub mtu: usize,
    pub timestamps: bool,
    pub nagle: bool,
    /// Its clock's reading at the start, in milliseconds.
    pub clock: u32,
    /// The application acts at most this often.
    pub pace: u64,
    pub link: Weather,
}

impl Setup {
    fn draw(rng: &mut Rng, max_delay: u64) -> Self {
        Self {
            receive_buffer: rng.usize(1..8) << rng.u8(12..16),
            send_buffer: rng.usize(1..8) << rng.u8(12..15),
            mtu: if rng.u8(..4) == 0 { rng.usize(1280..1500) } else { 1500 },
            timestamps: rng.u8(..8) != 0,
            nagle: rng.bool(),
            clock: rng.u32(..),
            pace: if rng.u8(..4) == 0 { rng.u64(..30 * MILLISECOND) } else { 0 },
            link: Weather::draw(rng, max_delay),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The host is never heard from again.
    HostDies,
    /// The server's process dies, and its kernel closes or resets the socket.
    ServerDies,
    /// The server stops, and its kernel goes on acknowledging.
    ServerHangs,
    /// The host is unreachable for this long.
    Cut(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blow {
    Replica(usize, Fault),
    /// The addresses move to the other gateway, one side later than the other by `skew`.
    Swap {
        crashes: bool,
        skew: u64,
        front_first: bool,
    },
    /// The gateways forget the connection.
    Amnesia,
}

/// What the replicas of a run are like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replicas {
    /// They are equal, and nothing is compared.
    Uncompared,
    /// They are equal and compared.
    Equal,
    /// They are equal, and some run a release that keeps no digest.
    Mixed,
    /// They are compared, and their replies differ.
    Differing,
}

impl Replicas {
    /// The kind that a seed has, unless one is asked for.
    pub fn of(seed: u64) -> Self {
        match seed % 8 {
            0 => Self::Uncompared,
            1 => Self::Mixed,
            2..5 => Self::Equal,
            _ => Self::Differing,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub kind: Replicas,
    /// One for each replica.
    pub variants: Vec<Variant>,
    pub digests: Vec<bool>,
    pub ipv6: bool,
    pub race: bool,
    pub max_lag_bytes: u32,
    /// The bytes of each request, and of its reply.
    pub rounds: Vec<(usize, usize)>,
    /// The client sends its requests without waiting for replies.
    pub pipelined: bool,
    pub server_closes: bool,
    /// Every server stops reading at this offset for this long, as one that waits for its disk does.
    pub pause: Option<(usize, u64)>,
    /// The chance that a client's segment is split in two on its way.
    pub resegmentation: f64,
    pub client: Setup,
    pub replicas: Vec<Setup>,
    /// Each gateway's order of the replicas.
    pub seats: [Vec<usize>; 2],
    /// Each blow falls once this many TCP packets have been sent, so that it finds the connection at work.
    pub blows: Vec<(u64, Blow)>,
}

impl Plan {
    pub fn draw(rng: &mut Rng, kind: Replicas) -> Self {
        if kind == Replicas::Uncompared {
            return Self::draw_uncompared(rng, 1);
        }
        let mut plan = Self::draw_uncompared(rng, if kind == Replicas::Differing { 2 } else { 1 });
        let count = plan.replicas.len();
        plan.kind = kind;
        plan.digests = (0..count).map(|_| kind != Replicas::Mixed || rng.bool()).collect();
        if kind == Replicas::Differing {
            // Some share a variant, so that a differing lead too can have an equal follower.
            let choices = [Variant::Same, Variant::draw(rng, &plan.rounds), Variant::draw(rng, &plan.rounds)];
            plan.variants = (0..count).map(|_| choices[rng.usize(..3)]).collect();
            plan.variants[..2].copy_from_slice(&choices[..2]);
        }
        plan
    }

    fn draw_uncompared(rng: &mut Rng, least_replicas: usize) -> Self {
        let count = rng.usize(least_replicas..=5);
        let size = |rng: &mut Rng| rng.usize(..1 << 16) >> rng.u8(..16);
        let rounds: Vec<_> = (0..rng.usize(1..8)).map(|_| (size(rng) + 1, 2 * size(rng))).collect();
        let bytes: usize = rounds.iter().map(|(request, reply)| request + reply).sum();
        let packets = (8 + 3 * rounds.len() + bytes / 1000) as u64 * (1 + count as u64);

        let order = |rng: &mut Rng| {
            let mut order: Vec<_> = (0..count).collect();
            rng.shuffle(&mut order);
            order
        };
        // The first of them suffers nothing, so the connection must survive if the replicas are equal.
        let victims = order(rng).split_off(rng.usize(1..=count));
        let mut blows: Vec<_> =
            victims.into_iter().map(|victim| Blow::Replica(victim, Fault::draw(rng))).collect();
        for _ in 0..rng.usize(..4) {
            let skew = if rng.bool() { 0 } else { rng.u64(..100 * MILLISECOND) };
            let swap = Blow::Swap { crashes: rng.bool(), skew, front_first: rng.bool() };
            blows.push(if rng.u8(..6) == 0 { Blow::Amnesia } else { swap });
        }
        let mut blows: Vec<_> = blows.into_iter().map(|blow| (rng.u64(..packets), blow)).collect();
        blows.sort_by_key(|&(at, _)| std::cmp::Reverse(at));
        Self {
            kind: Replicas::Uncompared,
            variants: vec![Variant::Same; count],
            digests: vec![false; count],
            ipv6: rng.u8(..4) == 0,
            race: rng.u8(..3) == 0,
            max_lag_bytes: if rng.u8(..4) == 0 { 1 << 14 } else { 8 << 20 },
            pause: (rng.u8(..10) == 0).then(|| (rng.usize(..rounds[0].0), rng.u64(..50 * SECOND))),
            rounds,
            pipelined: rng.bool(),
            server_closes: rng.bool(),
            resegmentation: if rng.bool() { 0.0 } else { rng.f64() * 0.3 },
            client: Setup::draw(rng, 30 * MILLISECOND),
            replicas: (0..count).map(|_| Setup::draw(rng, MILLISECOND)).collect(),
            seats: [order(rng), order(rng)],
            blows,
        }
    }

    /// Whether any blow is aimed at this replica.
    pub fn harms(&self, replica: usize) -> bool {
        self.blows.iter().any(|&(_, blow)| matches!(blow, Blow::Replica(victim, _) if victim == replica))
    }
}

impl Fault {
    fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..4) {
            0 => Self::HostDies,
            1 => Self::ServerDies,
            2 => Self::ServerHangs,
            _ => Self::Cut(rng.u64(..12 * SECOND)),
        }
    }
}
