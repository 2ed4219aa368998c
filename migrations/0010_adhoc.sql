-- Ad hoc group emergency alerts. Each is a row of `alerts` that has criteria.
ALTER TABLE alerts ADD COLUMN criteria text;

-- Those that are active. The row is also the lock under which an alert's notices are owed.
CREATE TABLE adhoc_alerts (
    alert        uuid PRIMARY KEY REFERENCES alerts ON DELETE CASCADE,
    -- The presets that the criteria name, as they were at the raise.
    presets      jsonb NOT NULL,
    -- Where it was raised. `alerts.position` goes on with the sender.
    place        jsonb,
    -- Sorted, each with the `bindings.started_at` under which it was alerted.
    participants bigint[] NOT NULL,
    starts       timestamptz[] NOT NULL,
    -- Whether the limit on participants keeps a client out.
    is_full      boolean NOT NULL,
    -- Counts changes, so that a review of an earlier state is not applied.
    version      bigint NOT NULL DEFAULT 0,
    -- When the participants are next reviewed. It changes too often to be indexed.
    due_at       timestamptz NOT NULL DEFAULT now()
) WITH (fillfactor = 20, toast_tuple_target = 512, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
ALTER TABLE adhoc_alerts ALTER participants SET STORAGE EXTERNAL, ALTER starts SET STORAGE EXTERNAL;
