//! When to try again.

use std::time::Duration;

use super::queue::Class;
use crate::api::{Problem, Reason};

const SECOND: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const FIRST_SLOW_RETRY: Duration = Duration::from_secs(10);
const LONGEST_SLOW_RETRY: Duration = Duration::from_secs(600);
const SWEEP_SPREAD: Duration = Duration::from_secs(30);

/// Doubles with each failure, less up to a quarter so that resources which failed together drift apart.
pub fn backoff(first: Duration, failures: u32, longest: Duration) -> Duration {
    (first * 2u32.pow(failures.min(16))).min(longest).mul_f64(1.0 - fastrand::f64() / 4.0)
}

/// `failures` counts the passes in a row before this one that ended in a problem.
pub fn after(problem: &Problem, failures: u32, interval: Duration, class: Class) -> Duration {
    use Reason::*;
    match (problem.retry_after, problem.reason) {
        (Some(wait), Drifted) => wait.min(interval),
        // Thousands may be waiting for the same moment, and only some will get through.
        (Some(wait), _) if class == Class::Sweep => wait + SWEEP_SPREAD.min(interval / 2).mul_f64(fastrand::f64()),
        (Some(wait), RateLimited) => wait + SECOND.mul_f64(fastrand::f64()),
        (Some(wait), Progressing) => wait,
        (wait, _) if !problem.stalled => {
            backoff(SECOND, failures, LONGEST_RETRY.min(interval)).max(wait.unwrap_or_default())
        }
        // Each retry of these is a write.
        (_, KeyTaken | Rejected | DeleteFailed) => backoff(FIRST_SLOW_RETRY, failures, LONGEST_SLOW_RETRY),
        (_, Unauthorized | Forbidden | UserNotFound | KubernetesError) => {
            backoff(FIRST_SLOW_RETRY, failures, LONGEST_SLOW_RETRY).min(interval.max(FIRST_SLOW_RETRY / 2))
        }
        _ => interval,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_slow_down_and_never_come_before_the_server_allows() {
        let seconds = |problem: &Problem, failures| after(problem, failures, 600 * SECOND, Class::Prompt).as_secs_f64();
        let outage = Problem::new(Reason::GitLabUnavailable, "");
        assert!((0.75..=1.0).contains(&seconds(&outage, 0)));
        assert!((45.0..=60.0).contains(&seconds(&outage, u32::MAX)));
        assert!(seconds(&outage.retrying_after(900 * SECOND), 0) >= 900.0);
        assert!(after(&Problem::new(Reason::KeyTaken, ""), 0, SECOND, Class::Prompt) > 7 * SECOND);
    }
}
