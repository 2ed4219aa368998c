-- Controlling function: alerts and the state of groups.

CREATE TABLE alerts (
    id              uuid PRIMARY KEY,
    service         text COLLATE "C" NOT NULL,
    group_id        text COLLATE "C" NOT NULL,
    user_id         text COLLATE "C" NOT NULL,
    -- The client that last raised it; absent when it came through the API.
    client          bigint,
    organization    text,
    alias           text,
    position        jsonb,
    unverified      boolean NOT NULL DEFAULT false,
    relayed_by      text,
    idempotency_key text UNIQUE,
    raised_at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    cancelled_at    timestamptz,
    cancelled_by    text,
    cancel_reason   text,
    verdict         text CHECK (verdict IN ('real', 'false', 'test'))
);
-- The last condition always holds, but only a query that names a group implies it. Otherwise a search by user that
-- was planned while no alert was active would read this whole index.
CREATE UNIQUE INDEX active_alerts ON alerts (service, group_id, user_id) WHERE cancelled_at IS NULL AND group_id IS NOT NULL;
CREATE INDEX alerts_by_user ON alerts (user_id, service, cancelled_at);
CREATE INDEX alerts_by_time ON alerts (raised_at, id);

-- A row means that the group is in the in-progress emergency state.
CREATE TABLE group_emergencies (
    service  text COLLATE "C" NOT NULL,
    group_id text COLLATE "C" NOT NULL,
    since    timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (service, group_id),
    FOREIGN KEY (service, group_id) REFERENCES groups ON DELETE CASCADE
);

-- What happened, written in the commit that made it happen.
CREATE TABLE events (
    id    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at    timestamptz NOT NULL DEFAULT clock_timestamp(),
    kind  text NOT NULL,
    alert uuid,
    data  jsonb NOT NULL
);
CREATE INDEX events_by_alert ON events (alert) WHERE alert IS NOT NULL;
CREATE INDEX unverified_events ON events (at) WHERE data->'unverified' = 'true';

-- The answer to each recent SIP request, so that a repeat at any replica gets the same one.
CREATE TABLE requests (
    key    uuid PRIMARY KEY,
    answer jsonb NOT NULL,
    at     timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX requests_by_time ON requests (at);

-- Refused SIP requests. A core may hide a refusal from the client, so operators must see it here.
CREATE TABLE refusals (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at       timestamptz NOT NULL DEFAULT now(),
    method   text NOT NULL,
    service  text,
    identity text,
    call_id  text,
    status   smallint NOT NULL,
    warning  text,
    reason   text NOT NULL
);
CREATE INDEX refusals_by_time ON refusals (at);
