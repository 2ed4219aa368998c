//! Shows on standard error what a long command is doing. A short one shows nothing.

use std::{
    io::{IsTerminal, Write, stderr},
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const TICK: Duration = Duration::from_secs(1);
/// In a log, a step that does not change is repeated only every so many ticks.
const REMINDER: u32 = 15;
const CLEAR_LINE: &str = "\r\x1b[K";

/// It has a thread of its own, since the work may keep the caller's busy.
pub(super) struct Meter {
    step: Arc<Mutex<String>>,
    running: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Meter {
    pub(super) fn start() -> Self {
        let (step, (stop, stopped)) = (Arc::new(Mutex::new(String::new())), mpsc::channel());
        let current = step.clone();
        let thread = thread::spawn(move || {
            let (started, terminal) = (Instant::now(), stderr().is_terminal());
            let (mut shown, mut ticks) = (String::new(), 0_u32);
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                let step = current.lock().clone();
                let line = format!("[{} s] {step}", started.elapsed().as_secs());
                ticks += 1;
                if terminal {
                    write!(stderr(), "{CLEAR_LINE}{line}").ok();
                } else if step != shown || ticks.is_multiple_of(REMINDER) {
                    writeln!(stderr(), "{line}").ok();
                }
                shown = step;
            }
            if terminal && ticks > 0 {
                write!(stderr(), "{CLEAR_LINE}").ok();
            }
        });
        Self { step, running: Some((stop, thread)) }
    }

    pub(super) fn show(&self, step: impl Into<String>) {
        *self.step.lock() = step.into();
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}
