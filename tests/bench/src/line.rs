//! The connection that requests go in by, and the schedules on which they are offered.

use std::{
    io::Write,
    net::{Shutdown, SocketAddr, TcpStream},
    ops::Range,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memchr::memmem::Finder;
use parking_lot::Mutex;

use crate::{PATIENCE, wire};

/// Requests that fall due within this time share a write.
const TICK: Duration = Duration::from_millis(1);
const MOST_PER_WRITE: usize = 64;

/// What tells one request from all others.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    line: u32,
    number: usize,
}

impl Label {
    pub(crate) fn write(self, out: &mut Vec<u8>) {
        let Self { line, number } = self;
        write!(
            out,
            "Via: SIP/2.0/TCP 127.0.0.1:25070;branch=z9hG4bK{number}.{line:x}\r\nCall-ID: {number}@{line:x}\r\n"
        )
        .expect("a Vec accepts any write");
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) at: Instant,
}

pub(crate) struct Line {
    id: u32,
    stream: Mutex<TcpStream>,
    /// By the number in each request's label.
    answers: Arc<Mutex<Vec<Option<Answer>>>>,
}

/// Requests offered at a fixed rate, whatever became of the earlier ones.
pub(crate) struct Offer {
    start: Instant,
    rate: f64,
    pub(crate) answers: Vec<Answer>,
    /// The generator fell behind its schedule, and not because the server had stopped reading.
    pub(crate) generator_limited: bool,
}

impl Offer {
    /// Latencies count from here, so that a stall is charged to every request that it delays.
    pub(crate) fn due(&self, index: usize) -> Instant {
        self.start + Duration::from_secs_f64(index as f64 / self.rate)
    }

    pub(crate) fn accepted(&self) -> usize {
        self.answers.iter().filter(|answer| answer.status == 200).count()
    }

    pub(crate) fn refused(&self) -> usize {
        self.answers.len() - self.accepted()
    }

    /// Accepted requests a second, up to the last answer or any later `end`.
    pub(crate) fn achieved(&self, end: Option<Instant>) -> f64 {
        let end = self.answers.iter().map(|answer| answer.at).chain(end).max().unwrap_or(self.start);
        self.accepted() as f64 / (end - self.start).as_secs_f64()
    }
}

impl Line {
    pub(crate) fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let answers = Arc::new(Mutex::new(Vec::new()));
        let (reader, log) = (stream.try_clone()?, answers.clone());
        thread::spawn(move || {
            let call_id = Finder::new("\nCall-ID: ");
            wire::read_frames(reader, |frames| {
                let (at, mut log) = (Instant::now(), log.lock());
                for frame in frames {
                    if let Some(status @ 200..) = frame.status()
                        && let Some(slot) =
                            wire::number_after(&call_id, frame.head()).and_then(|n| log.get_mut(n))
                    {
                        *slot = Some(Answer { status, at });
                    }
                }
            });
        });
        Ok(Self { id: rand::random(), stream: Mutex::new(stream), answers })
    }

    fn reserve(&self, count: usize) -> Range<usize> {
        let mut answers = self.answers.lock();
        let first = answers.len();
        answers.resize(first + count, None);
        first..first + count
    }

    fn write(&self, bytes: &[u8]) -> Result<()> {
        self.stream.lock().write_all(bytes).context("the server stopped reading")
    }

    /// Sends one request, and returns its number and when it left.
    pub(crate) fn send(&self, render: impl FnOnce(Label, &mut Vec<u8>)) -> Result<(usize, Instant)> {
        let (number, mut bytes) = (self.reserve(1).start, Vec::new());
        render(Label { line: self.id, number }, &mut bytes);
        let sent = Instant::now();
        self.write(&bytes).map(|()| (number, sent))
    }

    pub(crate) fn answer(&self, number: usize) -> Option<Answer> {
        self.answers.lock()[number]
    }

    pub(crate) fn wait(&self, number: usize) -> Result<Answer> {
        let started = Instant::now();
        loop {
            if let Some(answer) = self.answer(number) {
                return Ok(answer);
            }
            ensure!(started.elapsed() < PATIENCE, "a request was never answered");
            thread::sleep(TICK);
        }
    }

    /// Open loop: offers `count` requests at `rate` a second, then waits for all their answers.
    pub(crate) fn offer(
        &self,
        rate: f64,
        count: usize,
        mut render: impl FnMut(usize, Label, &mut Vec<u8>),
    ) -> Result<Offer> {
        let numbers = self.reserve(count);
        let mut offer = Offer { start: Instant::now(), rate, answers: Vec::new(), generator_limited: false };
        let (mut next, mut bytes, mut writing) = (0, Vec::new(), Duration::ZERO);
        while next < count {
            let early = offer.due(next).saturating_duration_since(Instant::now());
            if !early.is_zero() {
                thread::sleep(early.max(TICK));
            }
            let due = ((offer.start.elapsed().as_secs_f64() * rate) as usize + 1).min(count);
            while next < due {
                bytes.clear();
                let end = due.min(next + MOST_PER_WRITE);
                for index in std::mem::replace(&mut next, end)..end {
                    render(index, Label { line: self.id, number: numbers.start + index }, &mut bytes);
                }
                let before = Instant::now();
                self.write(&bytes)?;
                writing += before.elapsed();
            }
        }
        let took = offer.start.elapsed();
        offer.generator_limited = took.as_secs_f64() > 1.03 * count as f64 / rate && writing < took / 2;
        offer.answers = numbers.map(|number| self.wait(number)).collect::<Result<_>>()?;
        Ok(offer)
    }

    /// Closed loop, for warming up: at most `window` requests are unanswered. Returns accepted requests a second.
    pub(crate) fn pump(
        &self,
        window: usize,
        count: usize,
        mut render: impl FnMut(usize, Label, &mut Vec<u8>),
    ) -> Result<f64> {
        let (numbers, start, mut bytes) = (self.reserve(count), Instant::now(), Vec::new());
        let step = (window / 4).clamp(1, MOST_PER_WRITE);
        for first in (0..count).step_by(step) {
            if first >= window {
                self.wait(numbers.start + first - window)?;
            }
            bytes.clear();
            for index in first..count.min(first + step) {
                render(index, Label { line: self.id, number: numbers.start + index }, &mut bytes);
            }
            self.write(&bytes)?;
        }
        let answers = numbers.map(|number| self.wait(number)).collect::<Result<_>>()?;
        let offer = Offer { start, rate: 0.0, answers, generator_limited: false };
        ensure!(
            offer.accepted() > 0,
            "every request was refused, the first with {}",
            offer.answers[0].status
        );
        Ok(offer.achieved(None))
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.stream.lock().shutdown(Shutdown::Both).ok();
    }
}
