//! Keeps requests within GitLab's limits and our own. Every method is given the time.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Error;
use super::fair_queue::{FairQueue, ReadRate};
use crate::api::{Failure, Urgency};

/// A minute, and a second for requests that arrive later than they were counted.
pub(super) const WINDOW: Duration = Duration::from_secs(61);
const LONGEST_HOLD: Duration = Duration::from_secs(6 * 3600);
const FAILURES_BEFORE_PAUSE: u32 = 3;
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

/// How much of `limit` requests of this urgency may use. Background reads leave some room for new work.
fn share_of(limit: u32, urgency: Urgency) -> usize {
    let reserve = match urgency {
        Urgency::DriftCheck => limit.div_ceil(4),
        Urgency::Hint => limit.div_ceil(12),
        Urgency::Normal | Urgency::Wait | Urgency::WaitAndRetry => 0,
    };
    (limit - reserve) as usize
}

/// The times of the requests of the last minute.
#[derive(Debug, Default)]
struct SlidingWindow(VecDeque<Instant>);

impl SlidingWindow {
    /// Says how long until there is room for `cost` requests, unless there is now.
    fn check(&mut self, limit: u32, cost: usize, urgency: Urgency, now: Instant) -> Result<(), Duration> {
        while self.0.pop_front_if(|sent| *sent + WINDOW <= now).is_some() {}
        let allowed = share_of(limit, urgency).max(cost);
        let excess = (self.0.len() + cost).saturating_sub(allowed);
        if excess == 0 {
            return Ok(());
        }
        // There is room once the oldest `excess` requests have left the window.
        match self.0.get(excess - 1) {
            Some(sent) => Err(*sent + WINDOW - now),
            None => Ok(()),
        }
    }

    fn take(&mut self, limit: u32, cost: usize, urgency: Urgency, now: Instant) -> Result<(), Duration> {
        self.check(limit, cost, urgency, now)?;
        self.0.extend(std::iter::repeat_n(now, cost));
        Ok(())
    }
}

/// One request to a route that has a read limit.
#[derive(Clone, Copy)]
pub(super) struct LimitedRead {
    pub route: &'static str,
    /// Absent if the route names the user.
    pub user_id: Option<i64>,
    pub limit: u32,
    pub urgency: Urgency,
}

impl LimitedRead {
    fn rate(self) -> ReadRate {
        ReadRate { reads: share_of(self.limit, Urgency::DriftCheck).max(1), window: WINDOW }
    }
}

/// GitLab counts each `/users/:id/...` read route apart, for each calling user.
#[derive(Debug, Default)]
pub struct ReadBudget(Mutex<HashMap<&'static str, RouteBudget>>);

#[derive(Debug, Default)]
struct RouteBudget {
    reads: SlidingWindow,
    hold: Backoff,
    queue: FairQueue,
}

impl RouteBudget {
    fn check(&mut self, read: LimitedRead, now: Instant) -> Result<(), Duration> {
        let room = self.advance_queue(read, now);
        if read.urgency != Urgency::DriftCheck {
            return self.reads.check(read.limit, 1, read.urgency, now);
        }
        let rate = read.rate();
        // The accounts ahead may have been deleted, so any account may read while the budget is mostly unused.
        let is_mostly_unused = self.reads.0.len() < rate.reads.div_ceil(2);
        if room.is_ok() && (self.queue.is_turn_of(read.user_id) || is_mostly_unused) {
            return Ok(());
        }
        let turn = read.user_id.map_or(WINDOW, |id| self.queue.join(id, rate));
        Err(turn + room.err().unwrap_or_default())
    }

    /// Says how long until there is room for a drift check, unless there is now.
    fn advance_queue(&mut self, read: LimitedRead, now: Instant) -> Result<(), Duration> {
        let room = self.reads.check(read.limit, 1, Urgency::DriftCheck, now);
        self.queue.advance(read.rate(), room.err().unwrap_or_default(), now);
        room
    }
}

impl ReadBudget {
    /// Says how long `read` must wait, unless it may go now. A drift check that must wait keeps its place in the queue.
    pub(super) fn check(&self, read: LimitedRead, now: Instant) -> Result<(), Duration> {
        self.0.lock().entry(read.route).or_default().check(read, now)
    }

    /// Like [`Self::check`], and counts a read that may go.
    pub(super) fn take(&self, read: LimitedRead, now: Instant) -> Result<(), Duration> {
        let mut routes = self.0.lock();
        let budget = routes.entry(read.route).or_default();
        budget.check(read, now)?;
        budget.reads.0.push_back(now);
        _ = budget.advance_queue(read, now);
        if read.urgency == Urgency::DriftCheck
            && let Some(user_id) = read.user_id
        {
            budget.queue.leave(user_id);
        }
        Ok(())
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
struct Backoff(Option<(Instant, Error)>);

impl Backoff {
    /// Makes the backoff last at least for `wait`, up to a bound, and returns the bounded wait.
    fn extend(&mut self, error: &Error, wait: Duration, now: Instant) -> Duration {
        let wait = wait.min(LONGEST_HOLD);
        if self.0.as_ref().is_none_or(|(until, _)| *until < now + wait) {
            // The requests that a backoff stops are never sent, so their outcome is not uncertain.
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

/// The limit and the backoffs that all requests with one token share.
#[derive(Debug, Default)]
pub struct Pacer {
    state: Mutex<PacerState>,
    /// Those who wait for room under the ceiling take turns.
    pub(super) turn: tokio::sync::Mutex<()>,
}

#[derive(Debug, Default)]
struct PacerState {
    requests: SlidingWindow,
    /// The backoff that GitLab asked for with `Retry-After`.
    hold: Backoff,
    /// Our own backoff, so that thousands of resources do not each find out that GitLab is down.
    pause: Backoff,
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
        match error {
            Some(error)
                if matches!(
                    error.failure,
                    Failure::NoAnswer | Failure::Blocked | Failure::Unavailable | Failure::Unauthorized
                ) =>
            {
                state.failures_in_a_row = state.failures_in_a_row.saturating_add(1);
                if state.failures_in_a_row >= FAILURES_BEFORE_PAUSE {
                    state.pause.extend(error, OUTAGE_PAUSE, now);
                }
            }
            _ => {
                state.failures_in_a_row = 0;
                state.pause = Backoff::default();
            }
        }
    }

    /// Ends our own pause, but not a hold that GitLab asked for.
    pub fn resume(&self) {
        self.state.lock().pause = Backoff::default();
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
    use std::collections::BTreeSet;
    use std::ops::Range;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const INTERVAL: Duration = Duration::from_secs(600);

    fn read(route: &'static str, user_id: i64, urgency: Urgency) -> LimitedRead {
        LimitedRead { route, user_id: Some(user_id), limit: 120, urgency }
    }

    struct Sweeps {
        /// The longest that any account went unread.
        longest_gap: Duration,
        reads: usize,
        attempts: usize,
    }

    /// Plays `accounts` that each want a read every ten minutes, and ask again as the operator's queue has them do.
    fn sweep(budget: &ReadBudget, accounts: Range<i64>, hooks_a_minute: u32, time: Range<Instant>) -> Sweeps {
        let mut random = StdRng::seed_from_u64(1);
        let mut due: BTreeSet<(Instant, Option<i64>)> = accounts.clone().map(|id| (time.start, Some(id))).collect();
        if hooks_a_minute > 0 {
            due.insert((time.start, None));
        }
        let mut read_at: HashMap<i64, Instant> = accounts.map(|id| (id, time.start)).collect();
        let mut result = Sweeps { longest_gap: Duration::ZERO, reads: 0, attempts: 0 };
        while let Some((now, account)) = due.pop_first().filter(|(now, _)| *now < time.end) {
            let Some(id) = account else {
                assert_eq!(budget.take(read("a", 0, Urgency::Hint), now), Ok(()));
                due.insert((now + 60 * SECOND / hooks_a_minute, None));
                continue;
            };
            result.attempts += 1;
            let wait = match budget.take(read("a", id, Urgency::DriftCheck), now) {
                Ok(()) => {
                    result.reads += 1;
                    let previous = read_at.insert(id, now).unwrap();
                    result.longest_gap = result.longest_gap.max(now - previous);
                    INTERVAL
                }
                Err(wait) => wait.min(INTERVAL) + SECOND.mul_f64(random.gen_range(0.0..30.0)),
            };
            due.insert((now + wait, account));
        }
        result.longest_gap = read_at.values().map(|at| time.end - *at).fold(result.longest_gap, Duration::max);
        result
    }

    #[test]
    fn every_account_is_read_once_in_each_round_that_the_limit_stretches() {
        for (accounts, hooks, rounds) in [(1200, 0, 100), (5000, 0, 3), (5000, 15, 3), (20_000, 0, 3)] {
            let start = Instant::now();
            let round = WINDOW * accounts / (90 - hooks);
            let swept = sweep(&ReadBudget::default(), 0..accounts.into(), hooks, start..start + rounds * round);
            let case = format!("{accounts} accounts, {hooks} hooks, {round:?} a round, {:?}", swept.longest_gap);
            assert!(swept.longest_gap < round + round / 10 + INTERVAL, "{case}");
            assert!(swept.reads as u32 > rounds * accounts * 9 / 10, "{case}: {} reads", swept.reads);
            let per_interval =
                swept.attempts as f64 / f64::from(accounts) / (rounds * round).div_duration_f64(INTERVAL);
            assert!(per_interval < 1.0 + 8.0 * INTERVAL.div_duration_f64(round), "{case}: {per_interval} attempts");
        }
    }

    #[test]
    fn accounts_that_have_left_the_queue_do_not_hold_up_the_rest() {
        let budget = ReadBudget::default();
        let start = Instant::now();
        sweep(&budget, 0..20_000, 0, start..start + SECOND);
        let swept = sweep(&budget, 20_000..20_040, 0, start + WINDOW..start + 6 * INTERVAL);
        assert_eq!(swept.longest_gap, INTERVAL);
    }

    #[test]
    fn a_raised_limit_brings_every_turn_forward() {
        let budget = ReadBudget::default();
        let now = Instant::now();
        sweep(&budget, 0..1891, 0, now..now + SECOND);
        let wait =
            |limit| budget.check(LimitedRead { limit, ..read("a", 1890, Urgency::DriftCheck) }, now).unwrap_err();
        assert_eq!(wait(120).as_secs_f64().round(), 21.0 * 61.0);
        assert_eq!(wait(200).as_secs_f64().round(), 12.0 * 61.0);
    }

    #[test]
    fn drift_checks_burst_to_three_quarters_and_hooks_and_new_work_get_the_rest() {
        let budget = ReadBudget::default();
        let now = Instant::now();
        let taken = |urgency| (0..200).filter(|_| budget.take(read("a", 1, urgency), now).is_ok()).count();
        assert_eq!(taken(Urgency::DriftCheck), 90);
        assert_eq!(taken(Urgency::Hint), 20);
        assert_eq!(taken(Urgency::Normal), 10);
        assert_eq!(budget.take(read("a", 1, Urgency::Normal), now + SECOND), Err(WINDOW - SECOND));
        assert_eq!(budget.take(read("b", 1, Urgency::DriftCheck), now), Ok(()));
        assert_eq!(budget.take(read("a", 1, Urgency::DriftCheck), now + WINDOW), Ok(()));
    }

    #[test]
    fn no_minute_ever_holds_more_than_the_limit() {
        let mut window = SlidingWindow::default();
        let start = Instant::now();
        let times = (0..3000).map(|tenth| start + SECOND / 10 * tenth);
        let sent: Vec<Instant> = times.filter(|now| window.take(7, 1, Urgency::Normal, *now).is_ok()).collect();
        assert_eq!(sent.len(), 35);
        assert!(sent.windows(8).all(|run| run[7] - run[0] > 60 * SECOND));
    }

    #[test]
    fn the_smallest_limit_still_lets_a_drift_check_through() {
        assert_eq!(SlidingWindow::default().take(1, 1, Urgency::DriftCheck, Instant::now()), Ok(()));
    }

    #[test]
    fn a_hold_is_never_shortened() {
        let pacer = Pacer::default();
        let now = Instant::now();
        let error = Error::new(Failure::RateLimited, "");
        pacer.hold(&error, 900 * SECOND, now);
        pacer.hold(&error, SECOND, now);
        pacer.resume();
        assert_eq!(pacer.check_hold(now + 899 * SECOND).unwrap_err().retry_after, Some(SECOND));
        assert_eq!(pacer.check_hold(now + 900 * SECOND), Ok(()));
    }
}
