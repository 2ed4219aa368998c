-- What the operator provisions. `entry` is the entry's directory JSON, narrowed to the row's service.

CREATE TABLE users (
    service text COLLATE "C" NOT NULL,
    id      text COLLATE "C" NOT NULL,
    entry   jsonb NOT NULL,
    PRIMARY KEY (service, id)
);

-- The members are rows of their own, so that an alert reads one of them and not the whole list.
CREATE TABLE groups (
    service text COLLATE "C" NOT NULL,
    id      text COLLATE "C" NOT NULL,
    entry   jsonb NOT NULL,
    PRIMARY KEY (service, id)
);

CREATE INDEX groups_by_controller ON groups ((entry->>'controlling_psi')) WHERE entry->>'controlling_psi' IS NOT NULL;

-- A member need not be a user here: it may be defined later, or be served by another system.
CREATE TABLE members (
    service  text COLLATE "C" NOT NULL,
    group_id text COLLATE "C" NOT NULL,
    user_id  text COLLATE "C" NOT NULL,
    PRIMARY KEY (service, group_id, user_id),
    FOREIGN KEY (service, group_id) REFERENCES groups ON DELETE CASCADE
);
CREATE INDEX members_by_user ON members (service, user_id);

CREATE TABLE aliases (
    service text COLLATE "C" NOT NULL,
    id      text COLLATE "C" NOT NULL,
    entry   jsonb NOT NULL,
    PRIMARY KEY (service, id)
);

CREATE TABLE presets (
    service text COLLATE "C" NOT NULL,
    id      text COLLATE "C" NOT NULL,
    entry   jsonb NOT NULL,
    PRIMARY KEY (service, id)
);

-- Replicas follow `revision` to keep their index current. Writers hold one lock, so revisions
-- commit in order. An ID has one entry for each set of services that agree; a deleted one has none.
CREATE SEQUENCE area_revisions;
CREATE TABLE areas (
    id       text COLLATE "C" PRIMARY KEY,
    entries  jsonb NOT NULL,
    revision bigint NOT NULL UNIQUE DEFAULT nextval('area_revisions')
);

-- The entries as they apply to all but these services.
CREATE FUNCTION without_services(entries jsonb, services text[]) RETURNS jsonb LANGUAGE sql IMMUTABLE
RETURN (SELECT coalesce(jsonb_agg(e || jsonb_build_object('services', (e->'services') - services)), '[]')
        FROM jsonb_array_elements(entries) e WHERE (e->'services') - services <> '[]');
