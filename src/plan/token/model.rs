//! The real planner, in several processes at once, against a model of GitLab's tokens and of our Secrets.
//!
//! The first two processes work on one connection, as replicas or shards do. The third has a connection of its own,
//! which may have been given the same token.

use std::time::Duration;

use jiff::Timestamp;
use proptest::prelude::*;

use super::replies::{Reply, settle};
use super::*;
use crate::api::time::after;
use crate::api::view::{Name, Rotation};
use crate::api::{Failure, IssuedToken, Problem, Reason, Token, TokenDetails};

const DAY: u64 = 86_400;
const CONNECTION_OF: [usize; 3] = [0, 0, 1];

#[derive(Clone, Debug)]
enum Event {
    Steps(usize, usize),
    /// The process's next step fails, having done its work or not.
    Fault {
        process: usize,
        works: bool,
    },
    Crash(usize),
    Wait(u64),
    Request,
    /// A person gives the first connection a new token, or puts its first one back.
    Supply {
        is_new: bool,
    },
    Backup,
    Restore,
}

struct Made {
    token: Token,
    name: String,
    is_live: bool,
    expires_at: Timestamp,
    parent: Option<usize>,
}

#[derive(Default)]
struct Reconcile {
    stored: Option<StoredToken>,
    observed: Observed,
    claim_name: String,
    /// What GitLab has answered and the Secret does not hold yet.
    unsettled: Option<(Order, Reply)>,
}

#[derive(Default)]
struct Process {
    reconcile: Option<Reconcile>,
    spare: Option<StoredToken>,
}

#[derive(Default)]
struct World {
    now: Timestamp,
    is_admin: bool,
    tokens: Vec<Made>,
    sources: Vec<Token>,
    secrets: [Option<StoredToken>; 2],
    backup: Option<StoredToken>,
    request: Option<String>,
    processes: [Process; 3],
    claims: usize,
    /// Something has happened that no operator could survive.
    is_excused: bool,
    last_outcome: Outcome,
}

impl World {
    fn new(is_admin: bool, is_shared: bool) -> Self {
        let mut world = Self { now: Timestamp::constant(1_800_000_000, 0), is_admin, ..Self::default() };
        let first = world.make("given", None).token;
        world.sources = vec![first.clone(), if is_shared { first } else { world.make("given", None).token }];
        world
    }

    fn make(&mut self, name: &str, parent: Option<usize>) -> IssuedToken {
        let token = Token::read(format!("token-{}", self.tokens.len()).as_bytes()).unwrap();
        let expires_at = after(self.now, Duration::from_secs(30 * DAY));
        self.tokens.push(Made { token: token.clone(), name: name.into(), is_live: true, expires_at, parent });
        IssuedToken { token, expires_at }
    }

    fn index(&self, token: &Token) -> usize {
        self.tokens.iter().position(|made| made.token == *token).unwrap()
    }

    fn works(&self, token: &Token) -> bool {
        self.tokens[self.index(token)].is_live
    }

    fn send(&mut self, order: &Order) -> Reply {
        let index = self.index(&order.claimed.token);
        if !self.tokens[index].is_live {
            let has_successor = self.tokens.iter().any(|made| made.parent == Some(index));
            assert!(self.is_excused || order.method != Method::Rotate || !has_successor, "a revoked token is rotated");
            return Reply::Failed(Failure::Unauthorized, String::new());
        }
        self.tokens[index].is_live = order.method != Method::Rotate;
        Reply::Issued(self.make(&order.token.name, (order.method == Method::Rotate).then_some(index)))
    }

    /// `fault` says whether a step that fails does its work all the same.
    fn step(&mut self, process: usize, fault: Option<bool>) {
        let (connection, works) = (CONNECTION_OF[process], fault != Some(false));
        let Some(mut reconcile) = self.processes[process].reconcile.take() else {
            self.claims += 1;
            let (stored, claim_name) = (self.secrets[connection].clone(), format!("claim-{}", self.claims));
            return self.processes[process].reconcile = Some(Reconcile { stored, claim_name, ..Reconcile::default() });
        };
        if let Some((order, reply)) = &reconcile.unsettled {
            let settled = settle(order, reply, self.secrets[connection].as_ref(), self.now).filter(|_| works);
            self.secrets[connection] = settled.or(self.secrets[connection].take());
            if fault.is_none() {
                (reconcile.stored, reconcile.unsettled) = (self.secrets[connection].clone(), None);
            }
            return self.processes[process].reconcile = Some(reconcile);
        }
        let name = |connection: usize| Name::new("", &connection.to_string());
        let (duration, renew_before) = (Duration::from_secs(30 * DAY), Duration::from_secs(10 * DAY));
        let step = next_step(&Facts {
            rotation: &Rotation { secret: name(connection), duration, renew_before },
            request: self.request.as_deref(),
            occasion: "",
            source_name: &Name::default(),
            source: Some(&self.sources[connection]),
            stored: reconcile.stored.as_ref(),
            stored_since: None,
            spare: self.processes[process].spare.as_ref(),
            is_doomed: false,
            observed: &reconcile.observed,
            claim_name: &reconcile.claim_name,
            now: self.now,
        });
        let (observed, tidied) = (&mut reconcile.observed, fault.map_or(Ok(()), |_| Err(String::new())));
        match step {
            Step::Check(token) => {
                let (problem, made) = (Problem::new(Reason::GitLabUnavailable, ""), &self.tokens[self.index(&token)]);
                let check = match (fault, made.is_live) {
                    (Some(_), _) => Check::Unknown(problem),
                    (None, true) => {
                        Check::Accepted(TokenDetails { scopes: Vec::new(), expires_at: Some(made.expires_at) })
                    }
                    (None, false) => Check::Refused(problem),
                };
                observed.checks.push((token, check));
            }
            Step::ReadPowers => {
                observed.method = Some(Ok(if self.is_admin { Method::Create(1) } else { Method::Rotate }))
            }
            Step::ReadRivals(token) => {
                let held = self.secrets[1 - connection].clone().filter(|stored| stored.token == token);
                let rival = held.map(|stored| Rival { name: name(1 - connection), since: None, stored });
                observed.rivals.push((token, rival.into_iter().collect()));
            }
            Step::Store(ref stored) | Step::Claim(ref stored) => {
                if self.secrets[connection] != reconcile.stored || !works {
                    return;
                }
                (self.secrets[connection], reconcile.stored) = (Some(*stored.clone()), Some(*stored.clone()));
                if fault.is_some() {
                    return;
                } else if matches!(step, Step::Claim(_)) {
                    observed.claimed();
                }
            }
            Step::Send(order) => {
                observed.sent();
                let reply = works.then(|| self.send(&order)).filter(|_| fault.is_none());
                self.is_excused |= fault == Some(true) && !self.is_admin;
                reconcile.unsettled = Some((*order, reply.unwrap_or(Reply::Failed(Failure::NoAnswer, String::new()))));
            }
            Step::Revoke(token) => {
                let index = self.index(&token);
                self.tokens[index].is_live &= !works;
                observed.tidied.push((token.digest(), tidied));
            }
            Step::Sweep { name, .. } => {
                self.tokens.iter_mut().filter(|made| made.name == name).for_each(|made| made.is_live &= !works);
                observed.tidied.push((name, tidied));
            }
            Step::Done(outcome) => {
                if outcome.problem.is_none() {
                    self.processes[process].spare = reconcile.stored;
                }
                return self.last_outcome = outcome;
            }
        }
        self.processes[process].reconcile = Some(reconcile);
    }

    fn holds_only_copy(&self, process: usize) -> bool {
        let unsettled = self.processes[process].reconcile.as_ref().and_then(|reconcile| reconcile.unsettled.as_ref());
        !self.is_admin && matches!(unsettled, Some((_, Reply::Issued(_))))
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Steps(process, count) => (0..count).for_each(|_| self.step(process, None)),
            Event::Fault { process, works } => self.step(process, Some(works)),
            Event::Crash(process) => {
                self.is_excused |= self.holds_only_copy(process);
                self.processes[process] = Process::default();
            }
            Event::Wait(seconds) => self.now = after(self.now, Duration::from_secs(seconds)),
            Event::Request => self.request = Some(format!("{}", self.tokens.len())),
            Event::Supply { is_new: true } => self.sources[0] = self.make("given", None).token,
            Event::Supply { is_new: false } => self.sources[0] = self.tokens[0].token.clone(),
            Event::Backup => self.backup = self.secrets[0].clone(),
            // A restore ends every process, and may take the only live token with it.
            Event::Restore => {
                (self.secrets[0], self.processes) = (self.backup.clone(), Default::default());
                self.is_excused = true;
            }
        }
    }

    fn reconcile(&mut self, process: usize) {
        for _ in 0..100 {
            self.step(process, None);
            if self.processes[process].reconcile.is_none() {
                return;
            }
        }
        panic!("the reconcile does not end");
    }

    fn settle(&mut self) {
        for _ in 0..4 {
            [2, 1, 0].into_iter().for_each(|process| self.reconcile(process));
            self.happen(Event::Wait(3601));
        }
    }

    fn live_token(&self, connection: usize) -> Option<&Token> {
        self.secrets[connection].as_ref().map(|stored| &stored.token).filter(|token| self.works(token))
    }
}

fn events(with_people: bool) -> impl Strategy<Value = Vec<Event>> {
    let people = prop_oneof![
        any::<bool>().prop_map(|is_new| Event::Supply { is_new }),
        Just(Event::Backup),
        Just(Event::Restore)
    ];
    let event = prop_oneof![
        24 => (0..3usize, 1..5usize).prop_map(|(process, count)| Event::Steps(process, count)),
        3 => (0..3usize, any::<bool>()).prop_map(|(process, works)| Event::Fault { process, works }),
        1 => (0..3usize).prop_map(Event::Crash),
        2 => prop_oneof![1..30u64, 60..200u64].prop_map(Event::Wait),
        2 => Just(Event::Request),
        2 => people.prop_map(move |event| if with_people { event } else { Event::Wait(1) }),
    ];
    prop::collection::vec(event, 0..120)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: std::env::var("PROPTEST_CASES").map_or(3000, |cases| cases.parse().unwrap()),
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_history_locks_a_connection_out_or_leaves_a_token_behind(is_admin: bool, history in events(false)) {
        let mut world = World::new(is_admin, false);
        history.into_iter().for_each(|event| world.happen(event));
        world.settle();
        if world.is_excused && world.live_token(0).is_none() {
            prop_assert!(world.last_outcome.problem.unwrap().message.starts_with("The token is lost."));
        } else if !world.is_excused {
            let live: Vec<&Token> = world.tokens.iter().filter(|made| made.is_live).map(|made| &made.token).collect();
            let stored: Vec<&Token> = (0..2).filter_map(|connection| world.live_token(connection)).collect();
            prop_assert!(live.len() == 2 && live.iter().all(|token| stored.contains(token)), "{live:?} {stored:?}");
            prop_assert!(world.last_outcome.renewal_time.is_some() && world.last_outcome.warning.is_none());
        }
    }

    #[test]
    fn of_two_connections_with_one_token_at_least_one_keeps_a_live_one(is_admin: bool, history in events(false)) {
        let mut world = World::new(is_admin, true);
        history.into_iter().for_each(|event| world.happen(event));
        world.settle();
        prop_assert!(world.is_excused || (0..2).any(|connection| world.live_token(connection).is_some()));
    }

    #[test]
    fn after_any_history_a_new_token_keeps_rotating_for_good(is_admin: bool, is_shared: bool, history in events(true)) {
        let mut world = World::new(is_admin, is_shared);
        history.into_iter().chain([Event::Supply { is_new: true }]).for_each(|event| world.happen(event));
        world.settle();
        for _ in 0..3 {
            let (before, made) = (world.live_token(0).cloned(), world.tokens.len());
            world.happen(Event::Wait(19 * DAY));
            world.settle();
            prop_assert_eq!(world.live_token(0), before.as_ref());
            world.happen(Event::Wait(DAY));
            world.settle();
            prop_assert!(world.live_token(0).is_some() && !world.works(&before.unwrap()) && world.tokens.len() <= made + 2);
        }
    }
}
