-- Subscriptions that either function serves (RFC 6665).

CREATE TABLE subscriptions (
    -- Also our tag in the dialog.
    id          uuid PRIMARY KEY,
    role        text COLLATE "C" NOT NULL CHECK (role IN ('participating', 'controlling')),
    service     text COLLATE "C" NOT NULL,
    package     text NOT NULL CHECK (package IN ('affiliations', 'aliases', 'settings', 'group')),
    -- Not the binding: a subscription outlives that by its last NOTIFY.
    subscriber  bigint NOT NULL REFERENCES clients ON DELETE CASCADE,
    -- Whose state it is, and for the package 'group' in which group.
    user_id     text COLLATE "C" NOT NULL,
    group_id    text COLLATE "C",
    tuples      text[] NOT NULL,
    dialog      jsonb NOT NULL,
    created_at  timestamptz NOT NULL DEFAULT clock_timestamp(),
    expires_at  timestamptz NOT NULL,
    -- Newer subscriptions to the same state have taken its place.
    displaced   boolean NOT NULL DEFAULT false,
    -- The last NOTIFY: its CSeq, notice, time and state, and whether it was the final one.
    cseq        bigint NOT NULL DEFAULT 0,
    notice      bigint,
    notified_at timestamptz,
    digest      bytea,
    ended       boolean NOT NULL DEFAULT false,
    -- PUBLISHes that await their NOTIFY.
    echoes      jsonb NOT NULL DEFAULT '[]',
    -- The triggers of an older transaction may have missed this row, so the state is read again
    -- until all those have ended.
    horizon     xid8,
    due_at      timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX subscriptions_by_user ON subscriptions (service, user_id);
CREATE INDEX subscriptions_by_subscriber ON subscriptions (subscriber);
CREATE INDEX subscriptions_by_time ON subscriptions (role, due_at);

-- Something that a subscription may have to tell of. Writers only insert and there is no foreign
-- key, so an alert never waits for the notifier.
CREATE TABLE subscription_changes (
    role         text COLLATE "C" NOT NULL,
    id           bigint GENERATED ALWAYS AS IDENTITY,
    subscription uuid NOT NULL,
    echo         jsonb,
    PRIMARY KEY (role, id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
CREATE INDEX subscription_changes_by_subscription ON subscription_changes (subscription);

-- For a table with `service` and `user_id`. The arguments are the packages that show its rows.
CREATE FUNCTION tell_watchers() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO subscription_changes (role, subscription)
    SELECT role, id FROM subscriptions
    WHERE service = coalesce(NEW.service, OLD.service) AND user_id = coalesce(NEW.user_id, OLD.user_id)
      AND package = ANY(TG_ARGV);
    RETURN NULL;
END $$;
CREATE TRIGGER watched AFTER INSERT OR UPDATE OR DELETE ON affiliations
    FOR EACH ROW EXECUTE FUNCTION tell_watchers('affiliations');
CREATE TRIGGER watched AFTER INSERT OR DELETE ON active_aliases
    FOR EACH ROW EXECUTE FUNCTION tell_watchers('aliases');
CREATE TRIGGER watched AFTER INSERT OR UPDATE OF settings OR DELETE ON bindings
    FOR EACH ROW EXECUTE FUNCTION tell_watchers('affiliations', 'aliases', 'settings');

CREATE FUNCTION tell_group_watchers() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO subscription_changes (role, subscription)
    SELECT role, id FROM subscriptions
    WHERE service = coalesce(NEW.service, OLD.service) AND user_id = coalesce(NEW.user_id, OLD.user_id)
      AND group_id = coalesce(NEW.group_id, OLD.group_id);
    RETURN NULL;
END $$;
CREATE TRIGGER watched AFTER INSERT OR DELETE ON group_clients
    FOR EACH ROW EXECUTE FUNCTION tell_group_watchers();

-- A subscriber's right rests on its binding and on its user's entry.
CREATE FUNCTION recheck_subscriber() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO subscription_changes (role, subscription)
    SELECT role, id FROM subscriptions WHERE subscriber = OLD.client;
    RETURN NULL;
END $$;
CREATE TRIGGER subscribed AFTER DELETE ON bindings FOR EACH ROW EXECUTE FUNCTION recheck_subscriber();

CREATE FUNCTION recheck_user() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO subscription_changes (role, subscription)
    SELECT role, id FROM subscriptions WHERE service = OLD.service AND user_id = OLD.id
    UNION
    SELECT role, id FROM subscriptions
    WHERE subscriber = ANY(ARRAY(SELECT client FROM bindings WHERE service = OLD.service AND user_id = OLD.id));
    RETURN NULL;
END $$;
CREATE TRIGGER subscribed AFTER UPDATE OR DELETE ON users FOR EACH ROW EXECUTE FUNCTION recheck_user();
