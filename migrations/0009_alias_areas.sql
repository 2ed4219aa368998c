-- The areas of all a user's clients may depend on the user's functional aliases.
CREATE TRIGGER review_areas AFTER INSERT OR DELETE ON active_aliases FOR EACH ROW EXECUTE FUNCTION review_user();
