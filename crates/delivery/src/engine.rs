//! The notices that this replica owns, and their way to and from the SIP layer.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use mcalert_sip::{Batch, Endpoint, Gate, Outcome, SendError, Target, Template};
use mcalert_store::{Client, ClientKey, Db, Lane, Result, Route};
use opentelemetry::KeyValue;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::{sync::Notify, task::JoinHandle};

use crate::{
    Kind, Letter, Work,
    address::{Address, Addresses},
    job::Job,
    metrics::METRICS,
    repair::Suspects,
};

/// Routine notices beyond this many wait in the database until there is room.
pub(crate) const MAX_JOBS: usize = 100_000;
/// How long to look for the notices of a commit whose result is unknown.
const DOUBT: Duration = Duration::from_secs(30);
/// Addresses per query, so that a cold fan-out starts before all are read.
const ADDRESS_BATCH: usize = 2500;
/// A recipient that leaves this many raises on one topic unanswered gets at most one more a second. Without
/// that, a flood keeps a notice open for every raise of the last 64 × T1, and each new one must read them all.
const UNANSWERED: usize = 16;
/// How many closed notices are remembered.
const CLOSED: usize = 4096;

/// Sends this replica's notices, records their outcomes and takes over abandoned ones.
#[derive(Clone)]
pub struct Delivery(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) db: Db,
    pub(crate) lease: Duration,
    pub(crate) endpoint: Endpoint,
    pub(crate) tenure: Mutex<Tenure>,
    pub(crate) addresses: Mutex<Addresses>,
    /// Attempts that ended after their notice had passed to another replica.
    pub(crate) stale: Mutex<Suspects>,
    pub(crate) wake: Notify,
    tasks: Mutex<Vec<JoinHandle<()>>>,
}

/// Everything held under one lease. It is discarded whole when the lease is lost.
pub(crate) struct Tenure {
    pub(crate) replica: i64,
    pub(crate) gate: Gate,
    pub(crate) jobs: FxHashMap<i64, Entry>,
    /// Notices whose transaction is still running here.
    pub(crate) expected: FxHashSet<i64>,
    /// Notices closed so lately that a transaction may still have seen them open.
    closed: BTreeSet<i64>,
    pub(crate) unrecorded: FxHashSet<i64>,
    pub(crate) blocked: FxHashSet<i64>,
    pub(crate) retries: BTreeSet<(Instant, i64)>,
    pub(crate) in_flight: usize,
    /// Until then the database may hold notices of ours that memory does not.
    pub(crate) doubt_until: Instant,
    /// Attempts that ended while the lease had lapsed. They are stale if it turns out to be lost.
    pub(crate) suspects: Suspects,
    /// This replica cannot reach the core and another can, so it adopts nothing.
    pub(crate) stands_back: bool,
    /// When the lease was last regained after a lapse.
    pub(crate) regained: Option<Instant>,
}

pub(crate) struct Entry {
    pub(crate) job: Job,
    pub(crate) after: Vec<i64>,
    pub(crate) form: Arc<Form>,
    /// Covers the first attempts: one span per notice and owner, never per recipient.
    first_pass: Option<(tracing::Span, Instant)>,
}

pub(crate) struct Form {
    id: i64,
    pub(crate) kind: Kind,
    recipients: Arc<[ClientKey]>,
    template: Arc<Template>,
    uri: Option<Arc<str>>,
    personal: bool,
}

/// A stored notice that is about to be taken up.
pub(crate) struct Owed {
    pub(crate) id: i64,
    pub(crate) kind: Kind,
    pub(crate) letter: Letter,
    pub(crate) recipients: Vec<ClientKey>,
    pub(crate) trace: Option<String>,
    pub(crate) taken_over: bool,
    pub(crate) created: Instant,
    pub(crate) earlier: Vec<Earlier>,
}

/// An earlier open notice on the same topic.
pub(crate) struct Earlier {
    pub(crate) notice: i64,
    pub(crate) blocks: bool,
    /// It is urgent, and has been open for over a second.
    pub(crate) overdue: bool,
    /// Recipients of both that the database shows as pending for the earlier one.
    pub(crate) shared: Vec<ClientKey>,
}

/// Attempts that a job has marked as in flight, to be sent once the lock is released.
#[must_use]
pub(crate) struct Launch {
    replica: i64,
    gate: Gate,
    form: Arc<Form>,
    recipients: Vec<(usize, ClientKey)>,
}

impl Delivery {
    /// Takes a lease and starts the background work.
    pub async fn start(db: Db, endpoint: Endpoint, lease: Duration) -> Result<Self> {
        let tenure = Mutex::new(crate::lease::acquire_first(&db, lease).await?);
        let (addresses, stale, wake, tasks) = Default::default();
        let this = Self(Arc::new(Shared { db, lease, endpoint, tenure, addresses, stale, wake, tasks }));
        *this.0.tasks.lock() = vec![
            tokio::spawn(this.clone().keep_lease()),
            tokio::spawn(this.clone().keep_in_sync()),
            tokio::spawn(this.clone().keep_repairing()),
        ];
        Ok(this)
    }

    /// Begins a transaction that may owe notices. Its deadline counts from `arrived`.
    pub async fn begin(&self, lane: Lane, arrived: Instant) -> Result<Work> {
        let tx = self.0.db.begin_for(lane, arrived).await?;
        let owner = self.0.tenure.lock().replica;
        Ok(Work::new(tx, self.clone(), owner))
    }

    /// Whether the lease is held, which also shows that the database takes writes.
    pub fn is_ready(&self) -> bool {
        self.0.tenure.lock().gate.is_open()
    }

    /// Whether this replica has been running without a stall. After one, its sockets may hold requests that
    /// their senders gave up long ago.
    pub fn is_steady(&self) -> bool {
        let tenure = self.0.tenure.lock();
        tenure.gate.is_open() && tenure.regained.is_none_or(|at| at.elapsed() > self.0.lease / 2)
    }

    /// Attempts that are queued or unanswered.
    pub fn in_flight(&self) -> usize {
        self.0.tenure.lock().in_flight
    }

    /// Saves a query when the client is next written to.
    pub fn remember(&self, client: &Client) {
        let mut addresses = self.0.addresses.lock();
        if addresses.get(client.key).is_none() {
            addresses.insert(client.key, client.into());
        }
    }

    /// Waits for attempts in flight until `deadline`, records them, and hands the rest to other replicas.
    pub async fn stop(&self, deadline: Instant) -> Result<()> {
        while self.in_flight() > 0 && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.0.tenure.lock().gate.close();
        let tasks = std::mem::take(&mut *self.0.tasks.lock());
        for task in tasks {
            task.abort();
            task.await.ok();
        }
        self.0.tenure.lock().gate.close();
        while self.record_outcomes().await? {}
        let replica = self.0.tenure.lock().replica;
        self.release_lease(replica).await
    }

    pub(crate) fn expect(&self, notice: i64) {
        self.0.tenure.lock().expected.insert(notice);
    }

    pub(crate) fn forget(&self, notices: &[Owed], maybe_stored: bool) {
        let mut tenure = self.0.tenure.lock();
        for notice in notices {
            tenure.expected.remove(&notice.id);
        }
        if maybe_stored {
            tenure.doubt_until = Instant::now() + DOUBT;
        }
    }

    pub(crate) fn dispatch(&self, owner: i64, notices: Vec<Owed>) {
        for notice in notices {
            let mut tenure = self.0.tenure.lock();
            tenure.expected.remove(&notice.id);
            // A notice stored under a lost lease is adopted like any other, perhaps by us and already.
            if owner != tenure.replica || (!notice.kind.is_alert() && tenure.jobs.len() >= MAX_JOBS) {
                tenure.doubt_until = Instant::now() + DOUBT;
                continue;
            }
            if notice.kind.policy().supersedes {
                for earlier in &notice.earlier {
                    tenure.update(earlier.notice, |job| job.supersede(&earlier.shared));
                }
            }
            let swamped = tenure.swamped(&notice);
            let launch = tenure.take_up(notice, |job| job.defer(&swamped, Instant::now()));
            drop(tenure);
            self.send(launch);
        }
    }

    pub(crate) fn send(&self, launch: Option<Launch>) {
        let Some(launch) = launch else { return };
        let (mut known, mut unknown) = (Vec::with_capacity(launch.recipients.len()), Vec::new());
        let addresses = self.0.addresses.lock();
        for &(index, key) in &launch.recipients {
            match addresses.get(key) {
                Some(address) => known.push(launch.form.target(index, address)),
                None => unknown.push((index, key)),
            }
        }
        drop(addresses);
        self.transmit(&launch, known);
        if !unknown.is_empty() {
            tokio::spawn(self.clone().look_up_and_send(Launch { recipients: unknown, ..launch }));
        }
    }

    async fn look_up_and_send(self, launch: Launch) {
        let lane = if launch.form.kind.is_alert() { Lane::Alert } else { Lane::Background };
        for batch in launch.recipients.chunks(ADDRESS_BATCH) {
            let keys: Vec<_> = batch.iter().map(|&(_, key)| key).collect();
            let loaded = async { Client::load(&mut self.0.db.begin(lane).await?, &keys).await }.await;
            let found: FxHashMap<_, _> =
                loaded.iter().flatten().map(|client| (client.key, Address::from(client))).collect();
            let (mut targets, mut unsent) = (Vec::new(), Vec::new());
            for &(index, key) in batch {
                match found.get(&key) {
                    Some(address) => targets.push(launch.form.target(index, address)),
                    None => unsent.push(Outcome {
                        token: token(index, Route::Direct),
                        result: Err(SendError::Withdrawn),
                    }),
                }
            }
            self.transmit(&launch, targets);
            self.answered(launch.replica, &launch.form, &unsent);
            let mut addresses = self.0.addresses.lock();
            found.into_iter().for_each(|(key, address)| addresses.insert(key, address));
            if let Err(error) = loaded {
                tracing::warn!(%error, notice = launch.form.id, "cannot read addresses; the notice will be retried");
            }
        }
    }

    fn transmit(&self, launch: &Launch, targets: Vec<Target>) {
        if targets.is_empty() {
            return;
        }
        let (this, replica, form) = (self.clone(), launch.replica, launch.form.clone());
        self.0.endpoint.send_batch(Batch {
            template: launch.form.template.clone(),
            targets,
            urgent: launch.form.kind.is_alert(),
            gate: Some(launch.gate.clone()),
            outcomes: Arc::new(move |outcomes: Vec<Outcome>| this.answered(replica, &form, &outcomes)),
        });
    }

    fn answered(&self, replica: i64, form: &Form, outcomes: &[Outcome]) {
        let (id, now) = (form.id, Instant::now());
        let recipients = outcomes.iter().map(|outcome| form.recipients[(outcome.token >> 2) as usize]);
        let mut tenure = self.0.tenure.lock();
        if tenure.replica != replica {
            return self.0.stale.lock().note(id, form.kind, recipients);
        }
        if !tenure.gate.is_open() {
            tenure.suspects.note(id, form.kind, recipients);
        }
        let quiet = tenure.update(id, |job| {
            for outcome in outcomes {
                job.answered((outcome.token >> 2) as usize, route(outcome.token), &outcome.result, now);
            }
            job.in_flight() == 0
        });
        if quiet == Some(false) && tenure.jobs[&id].form.kind.is_alert() {
            self.0.db.precedence().claim();
        }
        // Otherwise the next tick records what has come, with less work for the database.
        if quiet == Some(true) || !tenure.blocked.is_empty() {
            self.0.wake.notify_one();
        }
    }
}

/// An attempt's token carries its route, which decides what a 2xx proves.
fn token(index: usize, route: Route) -> u64 {
    (index as u64) << 2 | route as u64
}

fn route(token: u64) -> Route {
    [Route::Relay, Route::Handover]
        .into_iter()
        .find(|&route| token & 3 == route as u64)
        .unwrap_or(Route::Direct)
}

impl Form {
    fn target(&self, index: usize, address: &Address) -> Target {
        // In a dialog the peer that answers is the subscriber itself.
        let route = if self.uri.is_some() { Route::Direct } else { address.route };
        Target {
            token: token(index, route),
            uri: self.uri.as_ref().unwrap_or(&address.uri).clone(),
            header: address.header.clone(),
            body_fill: self.personal.then(|| address.user.clone()),
        }
    }
}

impl Tenure {
    pub(crate) fn new(replica: i64, gate: Gate) -> Self {
        let (jobs, expected, closed, unrecorded, blocked, retries) = Default::default();
        let doubt_until = Instant::now();
        Self {
            replica,
            gate,
            jobs,
            expected,
            closed,
            unrecorded,
            blocked,
            retries,
            in_flight: 0,
            doubt_until,
            suspects: Suspects::default(),
            stands_back: false,
            regained: None,
        }
    }

    /// The recipients of an urgent notice that have left too many like it unanswered.
    fn swamped(&self, notice: &Owed) -> Vec<ClientKey> {
        let overdue = notice.earlier.iter().filter(|earlier| earlier.overdue);
        if !notice.kind.policy().urgent || overdue.clone().count() < UNANSWERED {
            return Vec::new();
        }
        let mut waiting = self.blockers(overdue.map(|earlier| (earlier.notice, &earlier.shared)));
        waiting.sort_unstable();
        waiting.chunk_by(|a, b| a == b).filter(|same| same.len() >= UNANSWERED).map(|same| same[0]).collect()
    }

    /// Makes a job of a notice, lets `restore` bring it up to date, and starts it.
    pub(crate) fn take_up(&mut self, notice: Owed, restore: impl FnOnce(&mut Job)) -> Option<Launch> {
        let Owed { id, kind, letter, recipients, trace, taken_over, created, mut earlier } = notice;
        let span = tracing::info_span!(
            parent: None,
            "deliver",
            notice = id,
            kind = kind.name(),
            recipients = recipients.len() as i64,
            taken_over,
            pending = tracing::field::Empty,
        );
        if let Some(trace) = &trace {
            mcalert_telemetry::continue_trace(&span, trace);
        }
        let Letter { method, uri, headers, body, after_user } = letter;
        let personal = after_user.is_some();
        let template = Template {
            method,
            headers,
            body_before: body.into(),
            body_after: after_user.unwrap_or_default().into(),
        };
        let recipients = Arc::<[_]>::from(recipients);
        let form = Arc::new(Form {
            id,
            kind,
            recipients: recipients.clone(),
            template: Arc::new(template),
            uri: uri.map(Arc::from),
            personal,
        });

        earlier.retain(|earlier| earlier.blocks);
        let blockers = self.blockers(earlier.iter().map(|earlier| (earlier.notice, &earlier.shared)));
        let after = earlier.iter().map(|earlier| earlier.notice).collect();
        let job = Job::new(kind, created, recipients);
        self.jobs.insert(id, Entry { job, after, form, first_pass: Some((span, created)) });
        self.launch(id, |job| {
            restore(job);
            job.start(&blockers)
        })
    }

    /// Who is still pending for the earlier notices. For our own notices memory is ahead of the database.
    pub(crate) fn blockers<'a>(
        &self,
        earlier: impl Iterator<Item = (i64, &'a Vec<ClientKey>)>,
    ) -> Vec<ClientKey> {
        let mut blockers = Vec::new();
        for (notice, pending) in earlier.filter(|(notice, _)| !self.closed.contains(notice)) {
            let ours = self.jobs.get(&notice);
            blockers.extend(
                pending.iter().filter(|&&key| !ours.is_some_and(|entry| entry.job.is_finished_with(key))),
            );
        }
        blockers
    }

    pub(crate) fn launch(&mut self, id: i64, choose: impl FnOnce(&mut Job) -> Vec<usize>) -> Option<Launch> {
        let indexes = self.update(id, choose).filter(|indexes| !indexes.is_empty())?;
        let entry = self.jobs.get(&id)?;
        let recipients = indexes.into_iter().map(|index| (index, entry.job.recipient(index))).collect();
        Some(Launch { replica: self.replica, gate: self.gate.clone(), form: entry.form.clone(), recipients })
    }

    /// Changes a job and keeps the work lists true, so that no tick has to walk all jobs.
    pub(crate) fn update<T>(&mut self, id: i64, change: impl FnOnce(&mut Job) -> T) -> Option<T> {
        let entry = self.jobs.get_mut(&id)?;
        let job = &mut entry.job;
        let (in_flight, retry) = (job.in_flight(), job.next_retry());
        let result = change(job);
        self.in_flight = self.in_flight - in_flight + job.in_flight();
        if retry != job.next_retry() {
            if let Some(at) = retry {
                self.retries.remove(&(at, id));
            }
            self.retries.extend(job.next_retry().map(|at| (at, id)));
        }
        if job.has_unrecorded() {
            self.unrecorded.insert(id);
        }
        if job.is_blocked() {
            self.blocked.insert(id);
        } else {
            self.blocked.remove(&id);
        }
        if in_flight > 0
            && job.in_flight() == 0
            && let Some((span, created)) = entry.first_pass.take()
        {
            if !span.is_disabled() {
                span.record("pending", job.pending().len() as i64);
            }
            METRICS
                .fan_out
                .record(created.elapsed().as_secs_f64(), &[KeyValue::new("kind", entry.form.kind.name())]);
        }
        Some(result)
    }

    pub(crate) fn close(&mut self, id: i64) {
        let Some(entry) = self.jobs.remove(&id) else { return };
        self.in_flight -= entry.job.in_flight();
        if let Some(at) = entry.job.next_retry() {
            self.retries.remove(&(at, id));
        }
        self.blocked.remove(&id);
        self.unrecorded.remove(&id);
        if entry.job.pending().is_empty() {
            if self.closed.len() >= CLOSED {
                self.closed.pop_first();
            }
            self.closed.insert(id);
        }
    }
}
