-- Participating function: the last position of each client.
CREATE TABLE positions (
    client      bigint PRIMARY KEY REFERENCES clients ON DELETE CASCADE,
    position    jsonb NOT NULL,
    measured_at timestamptz NOT NULL
) WITH (fillfactor = 70);
