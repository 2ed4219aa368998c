-- A client's areas may depend on its functional aliases.
CREATE FUNCTION review_client() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO area_reviews (client) VALUES (CASE TG_OP WHEN 'DELETE' THEN OLD.client ELSE NEW.client END);
    RETURN NULL;
END $$;
CREATE TRIGGER review_areas AFTER INSERT OR DELETE ON active_aliases FOR EACH ROW EXECUTE FUNCTION review_client();
