-- Participating function: the functional aliases that each client holds.
CREATE TABLE active_aliases (
    service  text COLLATE "C" NOT NULL,
    alias_id text COLLATE "C" NOT NULL,
    client   bigint NOT NULL REFERENCES bindings ON DELETE CASCADE,
    user_id  text COLLATE "C" NOT NULL,
    since    timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (client, alias_id),
    FOREIGN KEY (service, alias_id) REFERENCES aliases ON DELETE CASCADE
);
CREATE INDEX active_aliases_by_alias ON active_aliases (service, alias_id);

-- A user who may no longer activate an alias loses it.
CREATE FUNCTION end_forbidden_aliases() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM active_aliases
    WHERE service = NEW.service AND alias_id = NEW.id
      AND user_id NOT IN (SELECT jsonb_array_elements_text(NEW.entry->'users'));
    RETURN NULL;
END $$;
CREATE TRIGGER narrowed AFTER UPDATE ON aliases FOR EACH ROW EXECUTE FUNCTION end_forbidden_aliases();
