//! A bounded queue in front of standard error, whose reader may stall.

use std::{
    io::{self, BufWriter, Write},
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

const MAX_QUEUED_BYTES: usize = 8 << 20;

enum Item {
    Line(String),
    Flush(mpsc::Sender<()>),
}

#[derive(Debug, Default)]
struct Counts {
    queued_bytes: AtomicUsize,
    dropped: AtomicU64,
}

#[derive(Clone, Debug)]
pub(crate) struct LogQueue {
    items: mpsc::Sender<Item>,
    counts: Arc<Counts>,
}

impl LogQueue {
    pub(crate) fn start(output: impl Write + Send + 'static) -> io::Result<Self> {
        let (items, queue) = mpsc::channel();
        let counts = Arc::<Counts>::default();
        let shared = counts.clone();
        thread::Builder::new().name("log".into()).spawn(move || drain(&queue, &shared, output))?;
        Ok(Self { items, counts })
    }

    /// Never waits: with a full queue the line is dropped and counted.
    pub(crate) fn push(&self, line: String) {
        let room = |queued: usize| Some(queued + line.len()).filter(|&total| total <= MAX_QUEUED_BYTES);
        if self.counts.queued_bytes.fetch_update(Relaxed, Relaxed, room).is_ok() {
            let _ = self.items.send(Item::Line(line));
        } else {
            self.counts.dropped.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.counts.dropped.load(Relaxed)
    }

    /// Waits until the lines queued so far are written, but no longer than `patience`.
    pub(crate) fn flush(&self, patience: Duration) {
        let (done, written) = mpsc::channel();
        let _ = self.items.send(Item::Flush(done));
        let _ = written.recv_timeout(patience);
    }
}

/// Write errors are ignored: there is nowhere left to report them.
fn drain(queue: &mpsc::Receiver<Item>, counts: &Counts, output: impl Write) {
    let mut output = BufWriter::new(output);
    while let Ok(first) = queue.recv() {
        for item in std::iter::once(first).chain(queue.try_iter()) {
            match item {
                Item::Line(line) => {
                    let _ = output.write_all(line.as_bytes());
                    counts.queued_bytes.fetch_sub(line.len(), Relaxed);
                }
                Item::Flush(done) => {
                    let _ = output.flush();
                    let _ = done.send(());
                }
            }
        }
        let _ = output.flush();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_stalled_reader_costs_whole_lines_and_blocks_nobody() {
        let (mut reader, writer) = io::pipe().unwrap();
        let queue = LogQueue::start(writer).unwrap();
        let line = format!("{}\n", "x".repeat(9999));
        for _ in 0..2000 {
            queue.push(line.clone());
        }
        queue.flush(Duration::from_millis(10));
        let dropped = queue.dropped() as usize;
        assert!(dropped > 1000, "{dropped}");

        drop(queue);
        let mut written = String::new();
        reader.read_to_string(&mut written).unwrap();
        assert!(written == line.repeat(2000 - dropped));
    }
}
