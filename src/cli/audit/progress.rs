//! Tells a terminal how far an audit has come, and how long the rest will take.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use crate::cli::terminal;

pub struct Progress {
    started: Instant,
    done: usize,
    total: usize,
    read_limit: Option<NonZeroU32>,
}

impl Progress {
    pub fn new(total: usize, read_limit: Option<NonZeroU32>) -> Self {
        Self { started: Instant::now(), done: 0, total, read_limit }
    }

    pub fn advance(&mut self) {
        self.done += 1;
    }

    pub fn draw(&self) {
        terminal::progress(&self.line(self.started.elapsed()));
    }

    fn line(&self, elapsed: Duration) -> String {
        let line = format!("Read {} of {}", self.done, terminal::counted(self.total, "account"));
        if self.done == 0 {
            return line;
        }
        match self.seconds_left(elapsed).ceil() {
            seconds @ ..=90.0 => format!("{line}, about {seconds} s left"),
            seconds => format!("{line}, about {} min left", (seconds / 60.0).round()),
        }
    }

    /// Under a limit the reads go in a burst each minute, so the speed of the first burst says little.
    fn seconds_left(&self, elapsed: Duration) -> f64 {
        let by_speed = elapsed.as_secs_f64() * (self.total - self.done) as f64 / self.done as f64;
        let Some(limit) = self.read_limit else { return by_speed };
        let waits = self.total.saturating_sub(1) / limit.get() as usize;
        let by_limit = 60.0 * waits as f64 - elapsed.as_secs_f64();
        by_speed.max(by_limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_limit_or_the_speed_whichever_is_slower() {
        for (done, limit, seconds, line) in [
            (0, 120, 0, "Read 0 of 600 accounts"),
            (100, 120, 1, "Read 100 of 600 accounts, about 4 min left"),
            (100, 0, 1, "Read 100 of 600 accounts, about 5 s left"),
            (100, 120, 120, "Read 100 of 600 accounts, about 10 min left"),
            (480, 120, 200, "Read 480 of 600 accounts, about 50 s left"),
        ] {
            let progress = Progress { done, ..Progress::new(600, NonZeroU32::new(limit)) };
            assert_eq!(progress.line(Duration::from_secs(seconds)), line);
        }
    }
}
