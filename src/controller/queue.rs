//! The work queue. Each connection has lanes of its own, so that a slow GitLab holds up only its own
//! resources, and a sweep holds up no new work.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::api::view::{KeyId, Name};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Item {
    Key(KeyId),
    Connection(Name),
    ConnectionGuard(Name),
    SecretGuard(Name),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    Prompt,
    Sweep,
    Upkeep,
}

type LaneId = (Name, Class);

pub struct Task {
    pub item: Item,
    lane: LaneId,
}

impl Task {
    pub fn class(&self) -> Class {
        self.lane.1
    }
}

pub struct Queue {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    lane_width: usize,
    slots: HashMap<Item, Slot>,
    lanes: HashMap<LaneId, Lane>,
    timers: BTreeSet<(Instant, Item)>,
    started: Vec<Task>,
}

/// One item never runs twice at once.
struct Slot {
    /// Where it waits, or will once its timer fires or its present run ends.
    lane: LaneId,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Timed(Instant),
    Waiting,
    Running { again: bool },
}

#[derive(Default)]
struct Lane {
    /// May hold items that have since moved to another lane.
    waiting: VecDeque<Item>,
    running: usize,
}

impl Queue {
    pub fn new(lane_width: usize) -> Self {
        Self { state: Mutex::new(State { lane_width, ..State::default() }), changed: Notify::new() }
    }

    pub fn push(&self, item: Item, connection: Name, class: Class) {
        self.state.lock().push(item, (connection, class));
        self.changed.notify_one();
    }

    pub fn forget(&self, item: &Item) {
        let state = &mut *self.state.lock();
        if let Some(Phase::Timed(at)) = state.slots.get(item).map(|slot| slot.phase) {
            state.timers.remove(&(at, item.clone()));
            state.slots.remove(item);
        }
    }

    pub fn finish(&self, Task { item, lane }: Task, again: Option<(Duration, Class)>) {
        let state = &mut *self.state.lock();
        match (state.slots.remove(&item), again) {
            (Some(Slot { lane, phase: Phase::Running { again: true } }), _) => state.push(item, lane),
            (_, Some((wait, class))) => {
                let at = Instant::now() + wait;
                let class = if lane.1 == Class::Upkeep { Class::Upkeep } else { class };
                state.timers.insert((at, item.clone()));
                state.slots.insert(item, Slot { lane: (lane.0.clone(), class), phase: Phase::Timed(at) });
            }
            (_, None) => {}
        }
        state.lanes.entry(lane.clone()).and_modify(|lane| lane.running -= 1);
        state.advance(&lane);
        self.changed.notify_one();
    }

    /// Waits for tasks to run. Safe to cancel.
    pub async fn next(&self) -> Vec<Task> {
        loop {
            let next_timer = {
                let state = &mut *self.state.lock();
                state.fire_timers(Instant::now());
                if !state.started.is_empty() {
                    return std::mem::take(&mut state.started);
                }
                state.timers.first().map(|(at, _)| *at)
            };
            match next_timer {
                Some(at) => _ = tokio::time::timeout_at(at, self.changed.notified()).await,
                None => self.changed.notified().await,
            }
        }
    }
}

impl State {
    fn push(&mut self, item: Item, mut lane: LaneId) {
        if let Some(slot) = self.slots.get_mut(&item) {
            if slot.lane.1 == Class::Prompt && matches!(slot.phase, Phase::Waiting | Phase::Running { again: true }) {
                lane.1 = Class::Prompt;
            }
            match slot.phase {
                Phase::Running { .. } => return *slot = Slot { lane, phase: Phase::Running { again: true } },
                Phase::Waiting if slot.lane == lane => return,
                Phase::Waiting => {}
                Phase::Timed(at) => _ = self.timers.remove(&(at, item.clone())),
            }
        }
        self.lanes.entry(lane.clone()).or_default().waiting.push_back(item.clone());
        self.slots.insert(item, Slot { lane: lane.clone(), phase: Phase::Waiting });
        self.advance(&lane);
    }

    fn advance(&mut self, id: &LaneId) {
        let Some(lane) = self.lanes.get_mut(id) else { return };
        while lane.running < self.lane_width
            && let Some(item) = lane.waiting.pop_front()
        {
            if let Some(slot) =
                self.slots.get_mut(&item).filter(|slot| slot.phase == Phase::Waiting && slot.lane == *id)
            {
                slot.phase = Phase::Running { again: false };
                lane.running += 1;
                self.started.push(Task { item, lane: id.clone() });
            }
        }
        if lane.running == 0 {
            self.lanes.remove(id);
        }
    }

    fn fire_timers(&mut self, now: Instant) {
        while self.timers.first().is_some_and(|(at, _)| *at <= now)
            && let Some((_, item)) = self.timers.pop_first()
        {
            if let Some(slot) = self.slots.remove(&item) {
                self.push(item, slot.lane);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::FutureExt;

    fn push(queue: &Queue, item: &str, connection: &str, class: Class) {
        queue.push(Item::Connection(Name::new("", item)), Name::new("", connection), class);
    }

    fn start(queue: &Queue) -> (Vec<String>, Vec<Task>) {
        let tasks = queue.next().now_or_never().unwrap_or_default();
        let name =
            |task: &Task| if let Item::Connection(name) = &task.item { name.to_string() } else { unreachable!() };
        (tasks.iter().map(name).collect(), tasks)
    }

    #[test]
    fn a_full_lane_holds_up_neither_another_connection_nor_new_work() {
        let queue = Queue::new(1);
        for item in ["a", "b", "c"] {
            push(&queue, item, "slow", Class::Sweep);
        }
        push(&queue, "d", "fast", Class::Sweep);
        push(&queue, "b", "slow", Class::Prompt);
        let (names, mut tasks) = start(&queue);
        assert_eq!(names, ["a", "d", "b"]);
        queue.finish(tasks.remove(0), None);
        assert_eq!(start(&queue).0, ["c"]);
    }

    #[test]
    fn an_item_pushed_while_it_runs_runs_once_more() {
        let queue = Queue::new(4);
        push(&queue, "a", "x", Class::Sweep);
        let (_, mut tasks) = start(&queue);
        push(&queue, "a", "x", Class::Prompt);
        push(&queue, "a", "x", Class::Sweep);
        assert!(start(&queue).0.is_empty());
        queue.finish(tasks.remove(0), Some((Duration::from_secs(600), Class::Sweep)));
        let (_, mut tasks) = start(&queue);
        assert_eq!((tasks.len(), tasks[0].class()), (1, Class::Prompt));
        queue.finish(tasks.remove(0), None);
        assert!(queue.state.lock().slots.is_empty() && queue.state.lock().lanes.is_empty());
    }
}
