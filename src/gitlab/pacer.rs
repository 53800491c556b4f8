//! Keeps requests within GitLab's limits and our own. Every method is given the time.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Error;
use crate::api::Failure;

/// A minute, and a second for requests that arrive later than they were counted.
const WINDOW: Duration = Duration::from_secs(61);
const LONGEST_HOLD: Duration = Duration::from_secs(6 * 3600);
const FAILURES_BEFORE_PAUSE: u32 = 3;
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

/// What a request does when our own budget has no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Leaves part of the budget to others, and fails rather than waits.
    DriftCheck,
    /// The same, but leaves a smaller part, so that it gets through while drift checks are held.
    Hint,
    /// Waits for the ceiling on all requests, but fails on a read limit, which other routes do not share.
    Normal,
    /// Waits.
    Wait,
    /// Waits, and also waits out a 429 and asks again. For commands, which have no queue to go back to.
    WaitAndRetry,
}

/// The times of the requests of the last minute.
#[derive(Debug, Default)]
struct Window(VecDeque<Instant>);

impl Window {
    /// Counts `cost` requests, or says how long until there is room. Some room is left for new work.
    fn take(&mut self, limit: u32, cost: usize, urgency: Urgency, now: Instant) -> Result<(), Duration> {
        while self.0.pop_front_if(|sent| *sent + WINDOW <= now).is_some() {}
        let limit = match urgency {
            Urgency::DriftCheck => limit - limit.div_ceil(4),
            Urgency::Hint => limit - limit.div_ceil(12),
            _ => limit,
        };
        let excess = (self.0.len() + cost).saturating_sub((limit as usize).max(cost));
        match excess.checked_sub(1).and_then(|last| self.0.get(last)) {
            Some(sent) => Err(*sent + WINDOW - now),
            None => {
                self.0.extend(std::iter::repeat_n(now, cost));
                Ok(())
            }
        }
    }
}

/// GitLab counts each `/users/:id/...` read route apart, for each calling user.
#[derive(Debug, Default)]
pub struct ReadBudget(Mutex<HashMap<&'static str, RouteBudget>>);

#[derive(Debug, Default)]
struct RouteBudget {
    reads: Window,
    hold: Block,
}

impl ReadBudget {
    pub(super) fn take(&self, route: &'static str, limit: u32, urgency: Urgency, now: Instant) -> Result<(), Duration> {
        self.0.lock().entry(route).or_default().reads.take(limit, 1, urgency, now)
    }

    pub(super) fn hold(&self, route: &'static str, error: &Error, wait: Duration, now: Instant) -> Duration {
        self.0.lock().entry(route).or_default().hold.extend(error, wait, now)
    }

    pub(super) fn check_hold(&self, route: &'static str, now: Instant) -> Result<(), Error> {
        self.0.lock().get(route).map_or(Ok(()), |budget| budget.hold.check(now))
    }
}

/// Makes requests fail without being sent, until a given time.
#[derive(Debug, Default)]
struct Block(Option<(Instant, Error)>);

impl Block {
    /// Returns how long it now blocks for at least.
    fn extend(&mut self, error: &Error, wait: Duration, now: Instant) -> Duration {
        let wait = wait.min(LONGEST_HOLD);
        if self.0.as_ref().is_none_or(|(until, _)| *until < now + wait) {
            // Whatever became of the request that drew the block, those that it stops are never sent.
            let failure = if error.failure.is_uncertain() { Failure::Unavailable } else { error.failure };
            self.0 = Some((now + wait, Error { failure, ..error.clone() }));
        }
        wait
    }

    fn check(&self, now: Instant) -> Result<(), Error> {
        match &self.0 {
            Some((until, error)) if *until > now => Err(Error { retry_after: Some(*until - now), ..error.clone() }),
            _ => Ok(()),
        }
    }
}

/// What holds for everything that uses one token.
#[derive(Debug, Default)]
pub struct Pacer {
    state: Mutex<State>,
    /// Those who wait for room under the ceiling take turns.
    pub(super) turn: tokio::sync::Mutex<()>,
}

#[derive(Debug, Default)]
struct State {
    requests: Window,
    /// Asked for by `Retry-After`.
    hold: Block,
    /// Our own, so that thousands of resources do not each find out that GitLab is down.
    pause: Block,
    failures_in_a_row: u32,
    limited_until: Option<Instant>,
}

impl Pacer {
    pub(super) fn take(&self, limit: u32, cost: usize, urgency: Urgency, now: Instant) -> Result<(), Duration> {
        self.state.lock().requests.take(limit, cost, urgency, now)
    }

    pub(super) fn check_hold(&self, now: Instant) -> Result<(), Error> {
        self.state.lock().hold.check(now)
    }

    pub(super) fn check_pause(&self, now: Instant) -> Result<(), Error> {
        self.state.lock().pause.check(now)
    }

    pub(super) fn hold(&self, error: &Error, wait: Duration, now: Instant) -> Duration {
        self.state.lock().hold.extend(error, wait, now)
    }

    /// A timeout pauses at once, since each further try would cost as much again.
    pub(super) fn note_timeout(&self, error: &Error, now: Instant) {
        self.state.lock().pause.extend(error, OUTAGE_PAUSE, now);
    }

    pub(super) fn note_outcome(&self, error: Option<&Error>, now: Instant) {
        let mut state = self.state.lock();
        match error
            .filter(|error| matches!(error.failure, Failure::NoAnswer | Failure::Unavailable | Failure::Unauthorized))
        {
            None => (state.failures_in_a_row, state.pause) = (0, Block::default()),
            Some(error) => {
                state.failures_in_a_row = state.failures_in_a_row.saturating_add(1);
                if state.failures_in_a_row >= FAILURES_BEFORE_PAUSE {
                    state.pause.extend(error, OUTAGE_PAUSE, now);
                }
            }
        }
    }

    /// Ends our own pause, but not a hold that GitLab asked for.
    pub fn resume(&self) {
        self.state.lock().pause = Block::default();
    }

    /// The part of `wait` that no earlier wait already covers.
    pub(super) fn newly_limited(&self, wait: Duration, now: Instant) -> Duration {
        let mut state = self.state.lock();
        let covered = state.limited_until.map_or(now, |until| until.max(now));
        state.limited_until = Some(covered.max(now + wait));
        (now + wait).saturating_duration_since(covered)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn drift_checks_burst_to_three_quarters_and_hooks_and_new_work_get_the_rest() {
        let (budget, now) = (ReadBudget::default(), Instant::now());
        let taken = |urgency| (0..200).filter(|_| budget.take("a", 120, urgency, now).is_ok()).count();
        assert_eq!([Urgency::DriftCheck, Urgency::Hint, Urgency::Normal].map(taken), [90, 20, 10]);
        assert_eq!(budget.take("a", 120, Urgency::Normal, now + SECOND), Err(WINDOW - SECOND));
        assert_eq!(budget.take("b", 120, Urgency::DriftCheck, now), Ok(()));
        assert_eq!(budget.take("a", 120, Urgency::DriftCheck, now + WINDOW), Ok(()));
    }

    #[test]
    fn no_minute_ever_holds_more_than_the_limit() {
        let (mut window, start) = (Window::default(), Instant::now());
        let times = (0..3000).map(|tenth| start + SECOND / 10 * tenth);
        let sent: Vec<Instant> = times.filter(|now| window.take(7, 1, Urgency::Normal, *now).is_ok()).collect();
        assert_eq!(sent.len(), 35);
        assert!(sent.windows(8).all(|run| run[7] - run[0] > 60 * SECOND));
    }

    #[test]
    fn the_smallest_limit_still_lets_a_drift_check_through() {
        assert_eq!(Window::default().take(1, 1, Urgency::DriftCheck, Instant::now()), Ok(()));
    }

    #[test]
    fn a_hold_is_never_shortened() {
        let (pacer, now, error) = (Pacer::default(), Instant::now(), Error::new(Failure::RateLimited, ""));
        pacer.hold(&error, 900 * SECOND, now);
        pacer.hold(&error, SECOND, now);
        pacer.resume();
        assert_eq!(pacer.check_hold(now + 899 * SECOND).unwrap_err().retry_after, Some(SECOND));
        assert_eq!(pacer.check_hold(now + 900 * SECOND), Ok(()));
    }
}
