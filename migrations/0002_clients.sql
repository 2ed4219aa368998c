-- Who can be reached, and in which groups.

-- Takes named locks in order, as the server does, and returns the names.
CREATE FUNCTION take_locks(names text[]) RETURNS text[] LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(name, 0)) FROM unnest(names) name;
    RETURN names;
END $$;

-- An address for notices. A row never changes and outlives its binding, so replicas cache it and
-- delivery records refer to it by number.
CREATE TABLE clients (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    service   text COLLATE "C" NOT NULL,
    user_id   text COLLATE "C" NOT NULL,
    -- Absent when another participating function chooses among the user's clients.
    client_id text COLLATE "C",
    -- The Request-URI: the client's public identity, or the PSI of its participating function.
    identity  text COLLATE "C" NOT NULL,
    route     text NOT NULL CHECK (route IN ('direct', 'relay', 'handover'))
);
CREATE UNIQUE INDEX clients_by_address ON clients (service, user_id, coalesce(client_id, ''), identity, route);

-- Participating function: the result of service authorisation.
CREATE TABLE bindings (
    client        bigint PRIMARY KEY REFERENCES clients,
    service       text COLLATE "C" NOT NULL,
    user_id       text COLLATE "C" NOT NULL,
    client_id     text COLLATE "C" NOT NULL,
    -- The poc-settings document that the client published, if it sets anything, and its entity tag.
    settings      text,
    settings_etag text,
    -- The Call-ID of the client's own REGISTER, which tells a refresh from a new start.
    registration  text,
    authorised_at timestamptz NOT NULL DEFAULT now(),
    expires_at    timestamptz,
    UNIQUE (service, user_id, client_id),
    FOREIGN KEY (service, user_id) REFERENCES users ON DELETE CASCADE
);
CREATE INDEX bindings_by_expiry ON bindings (expires_at) WHERE expires_at IS NOT NULL;

-- Every public identity that the core may assert for a binding, in canonical form.
CREATE TABLE binding_identities (
    identity text COLLATE "C" NOT NULL,
    client   bigint NOT NULL REFERENCES bindings ON DELETE CASCADE,
    PRIMARY KEY (identity, client)
);
CREATE INDEX binding_identities_by_client ON binding_identities (client);

-- Participating function: the groups of each client.
CREATE TABLE affiliations (
    client          bigint NOT NULL REFERENCES bindings ON DELETE CASCADE,
    service         text COLLATE "C" NOT NULL,
    user_id         text COLLATE "C" NOT NULL,
    group_id        text COLLATE "C" NOT NULL,
    status          text NOT NULL CHECK (status IN ('affiliating', 'affiliated')),
    -- Set when the controlling function is reached over SIP.
    controlling_psi text,
    since           timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (client, group_id)
);
CREATE INDEX affiliations_by_user ON affiliations (service, user_id, group_id);
CREATE INDEX affiliations_by_group ON affiliations (group_id);

-- Participating function: the entity tags (RFC 3903) of published affiliations and aliases.
CREATE TABLE publications (
    publisher bigint NOT NULL REFERENCES bindings ON DELETE CASCADE,
    package   text COLLATE "C" NOT NULL,
    -- The user and the clients that it is about.
    user_id   text COLLATE "C" NOT NULL,
    clients   bigint[] NOT NULL,
    etag      text NOT NULL,
    PRIMARY KEY (publisher, package, user_id)
);

-- Controlling function: the affiliated clients of each group.
CREATE TABLE group_clients (
    service   text COLLATE "C" NOT NULL,
    group_id  text COLLATE "C" NOT NULL,
    client    bigint NOT NULL REFERENCES clients,
    user_id   text COLLATE "C" NOT NULL,
    client_id text COLLATE "C" NOT NULL,
    PRIMARY KEY (service, group_id, client, client_id),
    FOREIGN KEY (service, group_id, user_id) REFERENCES members ON DELETE CASCADE
);
CREATE INDEX group_clients_by_user ON group_clients (service, user_id, group_id);

-- An affiliation also ends by cascade, when its binding, user, member or group goes. Where both
-- functions share a process, these two triggers end the other function's half in the same commit.
CREATE FUNCTION end_group_client() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM group_clients WHERE service = OLD.service AND group_id = OLD.group_id AND client = OLD.client;
    RETURN NULL;
END $$;
CREATE TRIGGER ended AFTER DELETE ON affiliations
    FOR EACH ROW WHEN (OLD.controlling_psi IS NULL) EXECUTE FUNCTION end_group_client();

CREATE FUNCTION end_affiliation() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM affiliations WHERE client = OLD.client AND group_id = OLD.group_id;
    RETURN NULL;
END $$;
CREATE TRIGGER ended AFTER DELETE ON group_clients FOR EACH ROW EXECUTE FUNCTION end_affiliation();

-- Deferred, so that a long import locks the rows of clients only as it commits.
CREATE FUNCTION empty_group() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM group_clients WHERE service = NEW.service AND group_id = NEW.id;
    RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER disabled AFTER UPDATE ON groups INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.entry->'disabled' = 'true') EXECUTE FUNCTION empty_group();

-- Participating function: groups whose affiliations may still be at their former controlling function.
CREATE TABLE moved_groups (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    service  text COLLATE "C" NOT NULL,
    group_id text COLLATE "C" NOT NULL,
    at       timestamptz NOT NULL DEFAULT clock_timestamp()
);

CREATE FUNCTION note_move() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF OLD.entry->'controlling_psi' IS DISTINCT FROM NEW.entry->'controlling_psi' THEN
        -- A new group can have affiliations only if they were made at the default controlling function.
        INSERT INTO moved_groups (service, group_id)
        SELECT coalesce(NEW.service, OLD.service), coalesce(NEW.id, OLD.id)
        WHERE EXISTS (SELECT FROM bindings)
          AND (TG_OP <> 'INSERT' OR EXISTS (SELECT FROM affiliations WHERE group_id = NEW.id));
    END IF;
    RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER moved AFTER INSERT OR UPDATE OR DELETE ON groups INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION note_move();

-- What the core's third-party REGISTERs said of each public identity.
CREATE TABLE registrations (
    identity   text COLLATE "C" PRIMARY KEY,
    -- The implicit registration set.
    associated text[] NOT NULL,
    -- The Call-ID of the client's own REGISTER, and the services whose feature tags it carried.
    call_id    text,
    services   text[] NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX registrations_by_set ON registrations USING gin (associated) WITH (fastupdate = off);
CREATE INDEX registrations_by_expiry ON registrations (expires_at);

-- Participating function: a user's clients in this group changed, and its controlling function,
-- which is reached over SIP, has not been told yet.
CREATE TABLE unpublished_affiliations (
    service         text COLLATE "C" NOT NULL,
    user_id         text COLLATE "C" NOT NULL,
    group_id        text COLLATE "C" NOT NULL,
    controlling_psi text NOT NULL,
    -- Counts changes, so that one made during a PUBLISH causes another.
    version         bigint NOT NULL DEFAULT 0,
    -- Clients that have just joined or restarted, and need to hear of active alerts.
    newcomers       text[] NOT NULL DEFAULT '{}',
    -- Failures so far; -1 while the alert that caused the change awaits its answer.
    attempts        integer NOT NULL DEFAULT 0,
    -- Moved ahead while a replica publishes, and after a failure.
    due_at          timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (service, user_id, group_id, controlling_psi)
);
CREATE INDEX unpublished_affiliations_by_time ON unpublished_affiliations (due_at) WHERE attempts <= 0;
CREATE INDEX failed_affiliations_by_time ON unpublished_affiliations (due_at) WHERE attempts > 0;

-- Participating function: what such a controlling function has accepted, and our subscription to it.
CREATE TABLE published_affiliations (
    service         text COLLATE "C" NOT NULL,
    user_id         text COLLATE "C" NOT NULL,
    group_id        text COLLATE "C" NOT NULL,
    controlling_psi text NOT NULL,
    -- The subscription's Call-ID, and the CSeq of its last NOTIFY.
    dialog          uuid NOT NULL UNIQUE,
    cseq            bigint NOT NULL DEFAULT -1,
    renew_at        timestamptz NOT NULL,
    PRIMARY KEY (service, user_id, group_id, controlling_psi)
);
CREATE INDEX published_affiliations_by_time ON published_affiliations (renew_at);

CREATE FUNCTION owe_publication() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    changed affiliations := CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
BEGIN
    INSERT INTO unpublished_affiliations AS u (service, user_id, group_id, controlling_psi)
    VALUES (changed.service, changed.user_id, changed.group_id, changed.controlling_psi)
    ON CONFLICT (service, user_id, group_id, controlling_psi) DO UPDATE SET version = u.version + 1;
    RETURN NULL;
END $$;
CREATE TRIGGER began_elsewhere AFTER INSERT ON affiliations
    FOR EACH ROW WHEN (NEW.controlling_psi IS NOT NULL) EXECUTE FUNCTION owe_publication();
CREATE TRIGGER ended_elsewhere AFTER DELETE ON affiliations
    FOR EACH ROW WHEN (OLD.controlling_psi IS NOT NULL) EXECUTE FUNCTION owe_publication();
