//! The processes, their Secrets, and what can happen to them.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::gitlab::{DAY, GitLab, USER};
use crate::api::time::after;
use crate::api::view::{KeyCollection, Name, Rotation};
use crate::api::{ConnectionStatus, Failure, Problem, Reason, Token};
use crate::plan::clock::{LONGEST_LAG, Skew};
use crate::plan::token::replies::{Reply, settle, successor};
use crate::plan::token::secret::after_paste;
use crate::plan::token::*;

const CONNECTION_OF: [usize; 3] = [0, 0, 1];

/// What a person pastes.
#[derive(Clone, Copy, Debug)]
pub enum Paste {
    New,
    /// The connection's very first token.
    First,
    Unfit,
    Mistyped,
    /// A replica that trails still accepts it.
    JustRevoked,
}

#[derive(Clone, Debug)]
pub enum Event {
    Steps(usize, usize),
    /// The process's next step fails, having done its work or not.
    Fault {
        process: usize,
        works: bool,
    },
    Crash(usize),
    Wait(u64),
    Request,
    /// From now on, GitLab takes so many seconds to accept a new token, and to refuse a revoked one.
    Lag(u64),
    Block(bool),
    /// From now on, the operator's clock is so many days ahead.
    SetClock(i64),
    /// A person pastes into the Secret that the first connection's `tokenSecretRef` names.
    Supply(Paste),
    /// A person pastes straight into the first connection's own Secret.
    Overwrite(Paste),
    Backup,
    Restore,
}

/// How one step of a process goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    None,
    /// The step fails and does nothing.
    BeforeWork,
    /// The step does its work, but the process hears that it has failed.
    AfterWork,
}

#[derive(Default)]
struct Reconcile {
    stored: Option<StoredToken>,
    observed: Observed,
    claim_name: String,
    started: Timestamp,
    /// What GitLab has answered and the Secret does not hold yet.
    unsettled: Option<(Order, Reply)>,
}

#[derive(Default)]
struct Process {
    reconcile: Option<Reconcile>,
    spare: Option<StoredToken>,
}

#[derive(Default)]
pub struct World {
    pub gitlab: GitLab,
    clock_error: SignedDuration,
    is_admin: bool,
    sources: Vec<Token>,
    secrets: [Option<StoredToken>; 2],
    backup: Option<StoredToken>,
    request: Option<String>,
    processes: [Process; 3],
    claims: usize,
    /// Something has happened that no operator could survive.
    pub is_excused: bool,
    pub last_outcome: Outcome,
}

impl World {
    pub fn new(is_admin: bool, is_shared: bool) -> Self {
        let mut world = Self { is_admin, ..Self::default() };
        world.gitlab.now = Timestamp::constant(1_800_000_000, 0);
        let first = world.gitlab.give("api");
        world.sources = vec![first.clone(), if is_shared { first } else { world.gitlab.give("api") }];
        world
    }

    fn now(&self) -> Timestamp {
        self.gitlab.now + self.clock_error
    }

    fn step(&mut self, process: usize, fault: Fault) {
        let Some(mut reconcile) = self.processes[process].reconcile.take() else {
            self.claims += 1;
            let stored = self.secrets[CONNECTION_OF[process]].clone();
            let claim_name = format!("claim-{}", self.claims);
            self.processes[process].reconcile =
                Some(Reconcile { stored, claim_name, started: self.now(), ..Reconcile::default() });
            return;
        };
        let goes_on = if reconcile.unsettled.is_some() {
            self.store_reply(process, &mut reconcile, fault);
            true
        } else {
            let step = self.plan(process, &reconcile);
            self.carry_out(process, &mut reconcile, step, fault)
        };
        self.processes[process].reconcile = goes_on.then_some(reconcile);
    }

    fn store_reply(&mut self, process: usize, reconcile: &mut Reconcile, fault: Fault) {
        let Some((order, reply)) = &reconcile.unsettled else { return };
        let now = self.now();
        let secret = &mut self.secrets[CONNECTION_OF[process]];
        if let Some(settled) = settle(order, reply, secret.as_ref(), now)
            && fault != Fault::BeforeWork
        {
            *secret = Some(settled);
        }
        if fault == Fault::None {
            if let (Reply::Issued(issued), Method::Rotate) = (reply, order.method) {
                self.processes[process].spare = Some(successor(order, issued, now));
            }
            reconcile.stored = secret.clone();
            reconcile.unsettled = None;
        }
    }

    fn plan(&self, process: usize, reconcile: &Reconcile) -> Step {
        let connection = CONNECTION_OF[process];
        let rotation = Rotation {
            secret: secret_name(connection),
            duration: Duration::from_secs(30 * DAY),
            renew_before: Duration::from_secs(10 * DAY),
        };
        let token = Some(Ok(self.sources[connection].clone()));
        next_step(&Facts {
            rotation: &rotation,
            request: self.request.as_deref(),
            occasion: "",
            source: &Source { name: Name::default(), token, since: Timestamp::UNIX_EPOCH },
            stored: reconcile.stored.as_ref(),
            stored_since: None,
            spare: self.processes[process].spare.as_ref(),
            status: &ConnectionStatus::default(),
            is_doomed: false,
            observed: &reconcile.observed,
            claim_name: &reconcile.claim_name,
            started: reconcile.started,
            now: self.now(),
            skew: Skew::of(-self.clock_error),
        })
    }

    /// Returns whether the reconcile goes on.
    fn carry_out(&mut self, process: usize, reconcile: &mut Reconcile, step: Step, fault: Fault) -> bool {
        let connection = CONNECTION_OF[process];
        let works = fault != Fault::BeforeWork;
        let has_failed = fault != Fault::None;
        let outage = Problem::new(Reason::GitLabUnavailable, "");
        let told = |result: Revocation| if has_failed { Revocation::Failed(String::new()) } else { result };
        let observed = &mut reconcile.observed;
        match step {
            Step::Check(token) => {
                let check = if has_failed { Check::Failed(outage) } else { self.gitlab.check(&token) };
                observed.checks.push((token, check));
            }
            Step::Test(token, _) => {
                let capabilities = Capabilities { writes: KeyCollection::ALL.into(), ..Capabilities::default() };
                observed.tests.push((token, if has_failed { Err(outage) } else { Ok(capabilities) }));
            }
            Step::ChooseMethod => {
                observed.method = Some(Ok(if self.is_admin { Method::Create(USER) } else { Method::Rotate }));
            }
            Step::ReadRivals(token) => {
                let held = self.secrets[1 - connection].clone().filter(|stored| stored.token == token);
                let rival = held.map(|stored| Rival { name: secret_name(1 - connection), since: None, stored });
                observed.rivals.push((token, rival.into_iter().collect()));
            }
            Step::ExcludeWrites => observed.enter(Phase::WritesExcluded),
            Step::Store(ref stored) | Step::StoreAndTell(ref stored, _) | Step::Claim(ref stored) => {
                if self.secrets[connection] != reconcile.stored || !works {
                    return false;
                }
                // There is no way back to a person's own token, or to one whose rotation may have ended it.
                let has_no_way_back = |old: &StoredToken| old.state.issue.is_none() || old.state.claim.is_some();
                let is_dead = self.gitlab.id(&stored.token).is_some_and(|id| !self.gitlab.is_live(id));
                let is_given_dead = is_dead && stored.state.issue.is_none();
                self.is_excused |= is_given_dead
                    && reconcile.stored.as_ref().is_some_and(|old| old.token != stored.token && has_no_way_back(old));
                reconcile.stored = Some(*stored.clone());
                self.secrets[connection] = reconcile.stored.clone();
                if matches!(step, Step::Claim(_)) {
                    observed.enter(Phase::Claimed);
                }
                return fault == Fault::None;
            }
            Step::Send(order) => {
                observed.enter(Phase::Sent);
                let is_reuse = order.method == Method::Rotate && self.gitlab.has_successor(&order.claimed.token);
                assert!(self.is_excused || !is_reuse, "a revoked token is rotated");
                let reply = works.then(|| self.gitlab.rotate(&order));
                self.is_excused |= fault == Fault::AfterWork && !self.is_admin;
                let unanswered = Reply::Failed(Failure::NoAnswer, String::new(), None);
                reconcile.unsettled = Some((*order, if has_failed { unanswered } else { reply.unwrap() }));
            }
            Step::Revoke(token) => {
                let result = if works { self.gitlab.revoke_own(&token) } else { Revocation::NotFound };
                observed.revocations.push((Target::Value(token), told(result)));
            }
            Step::RevokeListed(displaced) => {
                if works {
                    self.gitlab.end(displaced.id.unwrap() as usize);
                }
                observed.revocations.push((Target::Listed(displaced), told(Revocation::Dead)));
            }
            Step::Sweep { name, .. } => {
                if let Some(id) = self.gitlab.tokens.iter().position(|made| made.name == name)
                    && works
                {
                    self.gitlab.end(id);
                }
                observed.revocations.push((Target::Named(name), told(Revocation::Dead)));
            }
            Step::Done(outcome) => {
                if outcome.problem.is_none() {
                    self.processes[process].spare = reconcile.stored.clone();
                }
                self.last_outcome = outcome;
                return false;
            }
        }
        true
    }

    fn holds_only_copy(&self, process: usize) -> bool {
        let unsettled = self.processes[process].reconcile.as_ref().and_then(|reconcile| reconcile.unsettled.as_ref());
        !self.is_admin && matches!(unsettled, Some((_, Reply::Issued(_))))
    }

    fn pasted(&mut self, paste: Paste) -> Token {
        match paste {
            Paste::New => self.gitlab.give("api"),
            Paste::First => self.gitlab.tokens[0].token.clone(),
            Paste::Unfit => self.gitlab.give("read_repository"),
            Paste::JustRevoked => {
                let token = self.gitlab.give("api");
                self.gitlab.end(self.gitlab.tokens.len() - 1);
                token
            }
            Paste::Mistyped => Token::read(b"mistyped").unwrap(),
        }
    }

    pub fn happen(&mut self, event: Event) {
        match event {
            Event::Steps(process, count) => {
                for _ in 0..count {
                    self.step(process, Fault::None);
                }
            }
            Event::Fault { process, works } => {
                self.step(process, if works { Fault::AfterWork } else { Fault::BeforeWork })
            }
            Event::Crash(process) => {
                self.is_excused |= self.holds_only_copy(process);
                self.processes[process] = Process::default();
            }
            Event::Wait(seconds) => self.gitlab.now = after(self.gitlab.now, Duration::from_secs(seconds)),
            Event::Request => self.request = Some(self.gitlab.tokens.len().to_string()),
            Event::Lag(seconds) => self.gitlab.lag = Duration::from_secs(seconds),
            Event::Block(is_blocked) => self.gitlab.is_blocked = is_blocked,
            Event::SetClock(days) => self.set_clock(SignedDuration::from_hours(24 * days)),
            Event::Supply(paste) => self.sources[0] = self.pasted(paste),
            Event::Overwrite(paste) => {
                let token = self.pasted(paste);
                if let Some(stored) = self.secrets[0].as_mut().filter(|stored| stored.token != token) {
                    stored.state = after_paste(stored.state.clone(), stored.token.digest(), &token);
                    stored.previous.retain(|previous| *previous != token);
                    stored.next = None;
                    stored.token = token;
                }
            }
            Event::Backup => self.backup = self.secrets[0].clone(),
            // A restore ends every process, and may take the only live token with it.
            Event::Restore => {
                self.secrets[0] = self.backup.clone();
                self.processes = Default::default();
                self.is_excused = true;
            }
        }
    }

    /// A jump ahead ends every claim and every doubt at once. That is a stated limit, so they get time to end first.
    fn set_clock(&mut self, error: SignedDuration) {
        for process in 0..3 {
            if self.processes[process].reconcile.is_some() {
                self.reconcile(process);
            }
        }
        if error > self.clock_error {
            self.happen(Event::Wait(LONGEST_LAG.as_secs()));
        }
        self.clock_error = error;
    }

    fn reconcile(&mut self, process: usize) {
        for _ in 0..200 {
            self.step(process, Fault::None);
            if self.processes[process].reconcile.is_none() {
                return;
            }
        }
        panic!("the reconcile does not end");
    }

    /// Ends the faults, and lets the processes work. The last outcome is then the first connection's.
    pub fn settle(&mut self) {
        self.happen(Event::Lag(0));
        self.happen(Event::Block(false));
        self.set_clock(SignedDuration::ZERO);
        for _ in 0..5 {
            for process in [2, 1, 0] {
                self.reconcile(process);
            }
            self.happen(Event::Wait(3601));
        }
    }

    pub fn live_token(&self, connection: usize) -> Option<&Token> {
        self.secrets[connection].as_ref().map(|stored| &stored.token).filter(|token| self.gitlab.works(token))
    }

    /// The ids of the live tokens that we have made, and that no Secret has in use.
    pub fn leftovers(&self) -> Vec<usize> {
        let is_in_use = |token: &Token| self.secrets.iter().flatten().any(|stored| stored.token == *token);
        let is_left = |id: &usize| {
            let made = &self.gitlab.tokens[*id];
            made.is_ours && self.gitlab.is_live(*id) && !is_in_use(&made.token)
        };
        (0..self.gitlab.tokens.len()).filter(is_left).collect()
    }

    /// Whether the first connection names the token, by its id, by its name, or as the one that a lost reply held.
    pub fn warns_of(&self, id: usize) -> bool {
        let Outcome { problem, notices, .. } = &self.last_outcome;
        let mut words = notices.iter().map(|notice| &notice.note).chain(problem.iter().map(|problem| &problem.message));
        words.any(|words| {
            let is_of_lost_reply = words.contains("that nobody has") || words.starts_with("The token is lost.");
            words.contains(&format!("with the id {id},"))
                || words.contains(&format!("called {} ", self.gitlab.tokens[id].name))
                || (is_of_lost_reply && !self.is_admin)
        })
    }
}

fn secret_name(connection: usize) -> Name {
    Name::new("", &connection.to_string())
}
