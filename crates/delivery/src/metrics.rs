use std::sync::LazyLock;

use opentelemetry::metrics::{Counter, Gauge, Histogram};

pub(crate) struct Metrics {
    pub(crate) outcomes: Counter<u64>,
    pub(crate) fan_out: Histogram<f64>,
    pub(crate) open: Gauge<u64>,
    pub(crate) adopted: Counter<u64>,
    pub(crate) lease: Gauge<u64>,
}

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let meter = opentelemetry::global::meter("mcalert");
    Metrics {
        outcomes: meter
            .u64_counter("mcalert.delivery.outcomes")
            .with_description("Recorded results per recipient, by kind of notice and state")
            .build(),
        fan_out: meter
            .f64_histogram("mcalert.delivery.fan_out")
            .with_description("From a notice's commit until every first attempt has ended")
            .with_unit("s")
            .with_boundaries(vec![0.005, 0.025, 0.1, 0.3, 1.0, 3.0, 10.0, 35.0])
            .build(),
        open: meter
            .u64_gauge("mcalert.delivery.open_notices")
            .with_description("Notices that this replica is still delivering")
            .build(),
        adopted: meter
            .u64_counter("mcalert.delivery.adopted_notices")
            .with_description("Notices taken up from the database, as after another replica's death")
            .build(),
        lease: meter
            .u64_gauge("mcalert.delivery.lease_held")
            .with_description("1 while this replica reaches the database and may send")
            .build(),
    }
});
