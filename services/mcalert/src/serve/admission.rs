//! Bounds on the requests being worked on. Each class has its own, so one cannot crowd out another.
//!
//! A sender's requests of a class run one at a time, in order. So a cancel cannot pass the raise
//! before it, and a sender that floods holds one database connection at most.

use std::{collections::HashMap, sync::Arc};

use mcalert_model::PublicId;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::class::Class;

/// Requests of one class that one sender may have waiting.
const PER_SENDER: usize = 64;
/// Requests of each class, and bytes of their bodies.
const LIMITS: [(usize, usize); 4] =
    [(8192, 64 << 20), (65_536, 128 << 20), (8192, 32 << 20), (8192, 16 << 20)];

#[derive(Default)]
struct Load {
    classes: [(usize, usize); 4],
    senders: HashMap<(Class, PublicId), Line>,
}

#[derive(Default)]
struct Line {
    length: usize,
    /// Closes when the last request in the line ends.
    last: Option<oneshot::Receiver<()>>,
}

#[derive(Clone, Default)]
pub(super) struct Admission(Arc<Mutex<Load>>);

/// A place among the requests being worked on, given up when dropped.
pub(super) struct Ticket {
    admission: Admission,
    class: Class,
    bytes: usize,
    sender: Option<(PublicId, oneshot::Sender<()>)>,
    ahead: Option<oneshot::Receiver<()>>,
}

impl Admission {
    pub(super) fn admit(
        &self,
        class: Class,
        sender: Option<PublicId>,
        bytes: usize,
    ) -> Result<Ticket, &'static str> {
        let mut load = self.0.lock();
        let ((requests, held), (max_requests, max_bytes)) =
            (load.classes[class as usize], LIMITS[class as usize]);
        // Half is kept for senders with nothing waiting, so that floods cannot shut out a first request.
        let waiting =
            sender.as_ref().is_some_and(|sender| load.senders.contains_key(&(class, sender.clone())));
        let share = if waiting { 2 } else { 1 };
        if requests >= max_requests / share || held >= max_bytes / share {
            return Err("the server is overloaded");
        }
        let mut ahead = None;
        let sender = match sender {
            Some(sender) => {
                let line = load.senders.entry((class, sender.clone())).or_default();
                if line.length >= PER_SENDER {
                    return Err("too many requests from this sender are waiting");
                }
                let (done, last) = oneshot::channel();
                line.length += 1;
                ahead = line.last.replace(last);
                Some((sender, done))
            }
            None => None,
        };
        load.classes[class as usize] = (requests + 1, held + bytes);
        Ok(Ticket { admission: self.clone(), class, bytes, sender, ahead })
    }

    /// Whether further requests had better wait. Floods alone cannot cause that: they get only half.
    pub(super) fn is_crowded(&self, class: Class) -> bool {
        self.0.lock().classes[class as usize].0 >= LIMITS[class as usize].0 / 16 * 9
    }

    /// Relayed notices are left out: their controlling function sends them again.
    pub(super) fn is_idle(&self) -> bool {
        let load = self.0.lock();
        [Class::Alert, Class::Signalling, Class::Report]
            .iter()
            .all(|&class| load.classes[class as usize].0 == 0)
    }
}

impl Ticket {
    pub(super) async fn turn(&mut self) {
        if let Some(ahead) = self.ahead.take() {
            ahead.await.ok();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut load = self.admission.0.lock();
        let (requests, bytes) = &mut load.classes[self.class as usize];
        (*requests, *bytes) = (*requests - 1, *bytes - self.bytes);
        if let Some((sender, _done)) = self.sender.take() {
            let key = (self.class, sender);
            if load.senders.get_mut(&key).is_some_and(|line| {
                line.length -= 1;
                line.length == 0
            }) {
                load.senders.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floods_leave_room_for_a_first_request_and_free_all_they_held() {
        let admission = Admission::default();
        let admit =
            |class, name: usize| admission.admit(class, format!("sip:{name}@example.org").parse().ok(), 1000);
        let mut tickets = Vec::new();
        for class in [Class::Report, Class::Alert] {
            for flooder in 0..500 {
                let before = tickets.len();
                tickets.extend(std::iter::from_fn(|| admit(class, flooder).ok()));
                assert!((1..=PER_SENDER).contains(&(tickets.len() - before)), "{class:?} {flooder}");
            }
        }
        tickets.extend((0..).map_while(|sender| admit(Class::Signalling, sender).ok()));
        assert!(admit(Class::Alert, 500).is_ok());
        drop(tickets);
        assert!(admission.is_idle() && admission.0.lock().senders.is_empty());
    }
}
