//! The replica's right to send.
//!
//! The gate is open until a time counted on this machine's monotonic clock from *before* a renewal
//! was sent. The database counts from after it, so the gate closes before anyone can take over, and
//! no two clocks have to agree.

use std::time::{Duration, Instant};

use mcalert_sip::Gate;
use mcalert_store::{Db, Lane, Result, sql};

use crate::{Delivery, engine::Tenure, metrics::METRICS};

const RENEWALS_PER_LEASE: u32 = 6;

pub(crate) async fn acquire(db: &Db, lease: Duration) -> Result<Tenure> {
    let asked = Instant::now();
    let mut tx = db.begin(Lane::Lease).await?;
    let query = "INSERT INTO replicas (lease_until) VALUES (clock_timestamp() + make_interval(secs => $1)) RETURNING id";
    let (replica,) = tx.one(sql!(query, lease.as_secs_f64())).await?;
    tx.commit().await?;
    let gate = Gate::new();
    gate.open_until(asked + usable(lease));
    Ok(Tenure::new(replica, gate))
}

/// Leaves time for what was written to a socket to leave the machine.
fn usable(lease: Duration) -> Duration {
    lease.mul_f64(0.9)
}

impl Delivery {
    pub(crate) async fn keep_lease(self) {
        let mut failing = false;
        loop {
            tokio::time::sleep(self.0.lease / RENEWALS_PER_LEASE).await;
            match self.renew().await {
                Ok(()) if std::mem::take(&mut failing) => tracing::info!("the database is back"),
                Ok(()) => {}
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::error!(%error, "cannot renew the lease: this replica stops sending until it can; check Postgres");
                    }
                    // A database restored from a backup would give the same numbers to other clients.
                    *self.0.addresses.lock() = Default::default();
                }
            }
            METRICS.lease.record(self.is_ready().into(), &[]);
        }
    }

    async fn renew(&self) -> Result<()> {
        let (replica, lease) = (self.0.tenure.lock().replica, self.0.lease);
        let asked = Instant::now();
        let mut tx = self.0.db.begin(Lane::Lease).await?;
        let query = "UPDATE replicas SET lease_until = clock_timestamp() + make_interval(secs => $2) WHERE id = $1 RETURNING id";
        let held = tx.maybe::<(i64,)>(sql!(query, replica, lease.as_secs_f64())).await?.is_some();
        tx.commit().await?;
        if held {
            self.0.tenure.lock().gate.open_until(asked + usable(lease));
            return Ok(());
        }
        tracing::warn!(
            replica,
            "the lease ran out and another replica took over its notices; taking a new one"
        );
        self.0.tenure.lock().gate.close();
        let mut fresh = acquire(&self.0.db, lease).await?;
        let mut tenure = self.0.tenure.lock();
        fresh.expected = std::mem::take(&mut tenure.expected);
        *tenure = fresh;
        Ok(())
    }

    pub(crate) async fn release_lease(&self) -> Result<()> {
        let replica = self.0.tenure.lock().replica;
        let mut tx = self.0.db.begin(Lane::Lease).await?;
        tx.run(sql!("DELETE FROM replicas WHERE id = $1", replica)).await?;
        tx.commit().await
    }
}
