//! The progress of one notice: a state machine per recipient, with no I/O and no clock.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use mcalert_sip::SendError;
use mcalert_store::{ClientKey, Route};

use crate::{Kind, State, notice::Policy};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const SLOWEST_RETRY: Duration = Duration::from_secs(30);
/// Beyond this many attempts only every such attempt is written, so that a client which stays silent
/// for days does not fill the record.
const RECORDED_ATTEMPTS: i32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Not in flight, and to be sent as soon as it is not blocked.
    Waiting,
    InFlight,
    /// To be sent again at a time held in `retries`.
    Resting,
    Done,
}

#[derive(Clone, Copy)]
struct Slot {
    phase: Phase,
    attempts: i32,
    status: Option<i16>,
    blocked: bool,
    /// The attempt in flight left while blocked, so an earlier notice may arrive after it.
    early: bool,
    superseded: bool,
    /// The result of an early attempt that succeeded. It stands whatever becomes of the repeat.
    reached: Option<State>,
}

/// A result shared by a set of recipients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Outcome {
    pub(crate) attempts: i32,
    pub(crate) state: State,
    pub(crate) status: Option<i16>,
}

pub(crate) struct Job {
    policy: Policy,
    give_up_at: Option<Instant>,
    /// Sorted. A recipient's index here is its index in `slots`.
    recipients: Arc<[ClientKey]>,
    slots: Vec<Slot>,
    retries: BTreeMap<Instant, Vec<usize>>,
    in_flight: usize,
    blocked: Vec<usize>,
    unrecorded: BTreeMap<Outcome, Vec<ClientKey>>,
}

impl Job {
    pub(crate) fn new(kind: Kind, created: Instant, recipients: Arc<[ClientKey]>) -> Self {
        let policy = kind.policy();
        let slot = Slot {
            phase: Phase::Waiting,
            attempts: 0,
            status: None,
            blocked: false,
            early: false,
            superseded: false,
            reached: None,
        };
        Self {
            give_up_at: policy.retry_for.map(|time| created + time),
            policy,
            slots: vec![slot; recipients.len()],
            recipients,
            retries: BTreeMap::new(),
            in_flight: 0,
            blocked: Vec::new(),
            unrecorded: BTreeMap::new(),
        }
    }

    pub(crate) fn recipient(&self, index: usize) -> ClientKey {
        self.recipients[index]
    }

    fn index(&self, recipient: ClientKey) -> Option<usize> {
        self.recipients.binary_search(&recipient).ok()
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub(crate) fn is_blocked(&self) -> bool {
        !self.blocked.is_empty()
    }

    pub(crate) fn is_finished_with(&self, recipient: ClientKey) -> bool {
        self.index(recipient).is_none_or(|index| self.slots[index].phase == Phase::Done)
    }

    pub(crate) fn pending(&self) -> Vec<ClientKey> {
        let open = self.slots.iter().zip(&*self.recipients).filter(|(slot, _)| slot.phase != Phase::Done);
        open.map(|(_, &recipient)| recipient).collect()
    }

    /// Carries on from what an earlier owner recorded.
    pub(crate) fn resume(&mut self, recipients: &[ClientKey], outcome: Outcome) {
        for &recipient in recipients {
            if let Some(index) = self.index(recipient) {
                self.slots[index].attempts = outcome.attempts;
                self.slots[index].status = outcome.status;
            }
        }
    }

    /// Puts off the first attempt for these recipients, so that a later notice can replace it unsent.
    pub(crate) fn defer(&mut self, recipients: &[ClientKey], now: Instant) {
        for &recipient in recipients {
            if let Some(index) = self.index(recipient) {
                self.rest(index, now + FIRST_RETRY);
            }
        }
    }

    /// Returns whom to send to now. `blockers` have no final outcome for some earlier notice.
    pub(crate) fn start(&mut self, blockers: &[ClientKey]) -> Vec<usize> {
        self.mark_blocked(blockers);
        let urgent = self.policy.urgent;
        self.launch((0..self.slots.len()).collect(), |slot| {
            slot.phase == Phase::Waiting && (urgent || !slot.blocked)
        })
    }

    /// Returns whom to send to now that only `blockers` are still blocked.
    pub(crate) fn unblock(&mut self, blockers: &[ClientKey]) -> Vec<usize> {
        let before = std::mem::take(&mut self.blocked);
        before.iter().for_each(|&index| self.slots[index].blocked = false);
        self.mark_blocked(blockers);
        self.launch(before, |slot| slot.phase == Phase::Waiting && !slot.blocked)
    }

    fn mark_blocked(&mut self, blockers: &[ClientKey]) {
        for &blocker in blockers {
            if let Some(index) = self.index(blocker)
                && self.slots[index].phase != Phase::Done
                && !std::mem::replace(&mut self.slots[index].blocked, true)
            {
                self.blocked.push(index);
            }
        }
    }

    fn launch(&mut self, mut indexes: Vec<usize>, ready: impl Fn(&Slot) -> bool) -> Vec<usize> {
        indexes.retain(|&index| {
            let slot = &mut self.slots[index];
            let ready = ready(slot);
            if ready {
                slot.phase = Phase::InFlight;
                slot.early = slot.blocked;
            }
            ready
        });
        self.in_flight += indexes.len();
        indexes
    }

    /// Ends the notice for these recipients. An attempt in flight runs to its end first.
    pub(crate) fn supersede(&mut self, recipients: &[ClientKey]) {
        for &recipient in recipients {
            let Some(index) = self.index(recipient) else { continue };
            self.slots[index].superseded = true;
            if matches!(self.slots[index].phase, Phase::Waiting | Phase::Resting) {
                self.finish(index, State::Superseded);
            }
        }
    }

    pub(crate) fn answered(
        &mut self,
        index: usize,
        route: Route,
        result: &Result<u16, SendError>,
        now: Instant,
    ) {
        let Some(slot) = self.slots.get_mut(index).filter(|slot| slot.phase == Phase::InFlight) else {
            return;
        };
        self.in_flight -= 1;
        let status = match result {
            Ok(status) => Some(*status as i16),
            // RFC 3261 8.1.3.1 treats these as 408 and 503.
            Err(SendError::Timeout) => Some(408),
            Err(SendError::Withdrawn | SendError::Overloaded) => None,
            Err(_) => Some(503),
        };
        if status.is_some() {
            slot.attempts += 1;
            slot.status = status;
        }
        if let Some(status @ 200..=299) = status
            && (status == 200 || !self.policy.insists)
        {
            let by_client = route == Route::Direct || (route == Route::Relay && status == 200);
            let state = if by_client { State::Delivered } else { State::HandedOver };
            if !slot.early || slot.superseded {
                return self.finish(index, state);
            }
            slot.reached = Some(state);
            slot.phase = Phase::Waiting;
            if !slot.blocked {
                self.rest(index, now);
            }
            return self.record(index, state);
        }
        let temporary = matches!(status, None | Some(408 | 480 | 500..=599));
        let wait = (FIRST_RETRY * (1 << (slot.attempts - 1).clamp(0, 5))).min(SLOWEST_RETRY);
        let in_time = status.is_none() || self.give_up_at.is_none_or(|end| now + wait <= end);
        if !temporary && !self.policy.insists {
            self.finish(index, State::Failed);
        } else if slot.superseded {
            self.finish(index, State::Superseded);
        } else if !in_time {
            self.finish(index, State::Failed);
        } else {
            let noted = slot.attempts <= RECORDED_ATTEMPTS || slot.attempts % RECORDED_ATTEMPTS == 0;
            if status.is_some() && noted && slot.reached.is_none() {
                self.record(index, State::Pending);
            }
            self.rest(index, now + wait);
        }
    }

    fn rest(&mut self, index: usize, until: Instant) {
        self.slots[index].phase = Phase::Resting;
        self.retries.entry(until).or_default().push(index);
    }

    pub(crate) fn next_retry(&self) -> Option<Instant> {
        self.retries.keys().next().copied()
    }

    pub(crate) fn due(&self, now: Instant) -> impl Iterator<Item = ClientKey> {
        self.retries.range(..=now).flat_map(|(_, indexes)| indexes).map(|&index| self.recipients[index])
    }

    /// Returns whom to send to again: those due, unless they are among the sorted `unbound`.
    pub(crate) fn retry(&mut self, now: Instant, unbound: &[ClientKey]) -> Vec<usize> {
        let mut due = Vec::new();
        while let Some(entry) = self.retries.first_entry().filter(|entry| *entry.key() <= now) {
            due.append(&mut entry.remove());
        }
        for &index in &due {
            if self.slots[index].phase == Phase::Resting
                && unbound.binary_search(&self.recipients[index]).is_ok()
            {
                self.finish(index, State::Unbound);
            }
        }
        self.launch(due, |slot| slot.phase == Phase::Resting)
    }

    fn finish(&mut self, index: usize, state: State) {
        self.slots[index].phase = Phase::Done;
        self.record(index, self.slots[index].reached.unwrap_or(state));
    }

    fn record(&mut self, index: usize, state: State) {
        let Slot { attempts, status, .. } = self.slots[index];
        self.unrecorded.entry(Outcome { attempts, state, status }).or_default().push(self.recipients[index]);
    }

    pub(crate) fn has_unrecorded(&self) -> bool {
        !self.unrecorded.is_empty()
    }

    /// In the order in which they must be written.
    pub(crate) fn take_unrecorded(&mut self) -> Vec<(Outcome, Vec<ClientKey>)> {
        std::mem::take(&mut self.unrecorded).into_iter().collect()
    }

    pub(crate) fn put_back(&mut self, outcomes: Vec<(Outcome, Vec<ClientKey>)>) {
        for (outcome, mut recipients) in outcomes {
            self.unrecorded.entry(outcome).or_default().append(&mut recipients);
        }
    }
}

#[cfg(test)]
mod tests;
