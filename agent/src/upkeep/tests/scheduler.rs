//! Runs actors on threads of their own, but only one at a time, and changes between them only at store calls.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;

use crate::parallel::lock;

pub struct Scheduler {
    state: Mutex<State>,
    turns: Vec<Condvar>,
}

struct State {
    rng: Rng,
    /// The actors that have not ended. The first one runs.
    queue: Vec<usize>,
    /// One in this many chances to change actors is taken.
    patience: u32,
}

impl Scheduler {
    pub fn new(actors: usize, mut rng: Rng) -> Self {
        let mut queue = Vec::from_iter(0..actors);
        rng.shuffle(&mut queue);
        let patience = [2, 4, 8, 16][rng.usize(..4)];
        Self {
            state: Mutex::new(State { rng, queue, patience }),
            turns: (0..actors).map(|_| Condvar::new()).collect(),
        }
    }

    /// Runs all of an actor's `work`, in its turns.
    pub fn run(&self, actor: usize, work: impl FnOnce()) {
        struct Leave<'a>(&'a Scheduler);
        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                let mut state = lock(&self.0.state);
                state.queue.remove(0);
                state.queue.first().into_iter().for_each(|&next| self.0.turns[next].notify_one());
            }
        }
        self.wait(actor, lock(&self.state));
        let _leave = Leave(self);
        work();
    }

    /// May send `actor` back in the queue, where it can stall while others run to their end. Races turn on
    /// the `telling` calls, so it does so more often there.
    pub fn pause(&self, actor: usize, telling: bool) {
        let mut guard = lock(&self.state);
        let State { rng, queue, patience } = &mut *guard;
        if queue.len() > 1 && rng.u32(..*patience * if telling { 1 } else { 6 }) == 0 {
            let place = rng.usize(1..queue.len());
            queue[..=place].rotate_left(1);
            self.turns[queue[0]].notify_one();
            self.wait(actor, guard);
        }
    }

    fn wait(&self, actor: usize, state: MutexGuard<State>) {
        drop(
            self.turns[actor]
                .wait_while(state, |state| state.queue[0] != actor)
                .unwrap_or_else(PoisonError::into_inner),
        );
    }
}
