//! The description of a system under test.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcalert_sip::Transport;
use serde_json::{Value, json};

use crate::{Instance, World, database_url, directory};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrangement {
    /// Each replica plays both roles.
    Combined,
    /// Participating and controlling replicas, with a database each, reach each other through the core.
    Split,
}

/// By default: one combined server, TCP, IPv4, and the users and groups of [`directory`].
#[derive(Clone)]
pub struct Setup {
    pub arrangement: Arrangement,
    pub transport: Transport,
    pub(crate) ip: IpAddr,
    pub(crate) replicas: usize,
    pub(crate) private_cluster: bool,
    pub(crate) shared_database: bool,
    pub(crate) settings: Vec<(String, Value)>,
    pub(crate) environment: Vec<(String, String)>,
    pub(crate) files: Vec<(String, Vec<u8>)>,
    pub(crate) directories: Vec<Value>,
}

impl Default for Setup {
    fn default() -> Self {
        Self::new()
    }
}

impl Setup {
    pub fn new() -> Self {
        Self {
            arrangement: Arrangement::Combined,
            transport: Transport::Tcp,
            ip: Ipv4Addr::LOCALHOST.into(),
            replicas: 1,
            private_cluster: false,
            shared_database: false,
            settings: Vec::new(),
            environment: Vec::new(),
            files: Vec::new(),
            directories: vec![directory()],
        }
    }

    pub fn arrangement(self, arrangement: Arrangement) -> Self {
        Self { arrangement, ..self }
    }

    /// Between core and servers, both ways. Over UDP a request above 1300 bytes still takes TCP.
    pub fn transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    pub fn ipv6(self) -> Self {
        Self { ip: Ipv6Addr::LOCALHOST.into(), ..self }
    }

    /// How many servers of each role.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// The server runs its own Postgres in `data` under the world's directory. The world then has no database.
    pub fn private_cluster(self) -> Self {
        Self { private_cluster: true, ..self }
    }

    /// In a split arrangement, both functions use one database.
    pub fn shared_database(self) -> Self {
        Self { shared_database: true, ..self }
    }

    /// The servers use a Postgres of the test's own. The world then has no database.
    pub fn on(self, postgres: &Instance) -> Self {
        self.private_cluster()
            .set("database.data_dir", Value::Null)
            .set("database.url", database_url(postgres.address))
    }

    /// The product's own database deadline and lease. On a busy machine any request may then get 503.
    pub fn default_timing(self) -> Self {
        self.set("database.deadline", Value::Null).set("delivery.lease", Value::Null)
    }

    /// A setting of every server, such as `auth.max_devices`. Null leaves it to the server's default.
    pub fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.settings.push((key.to_owned(), value.into()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    /// A file beside the settings, which can name it by a relative path.
    pub fn file(mut self, name: &str, content: impl Into<Vec<u8>>) -> Self {
        self.files.push((name.to_owned(), content.into()));
        self
    }

    /// Further entries for the directory, which replace those of the same ID.
    pub fn directory(mut self, directory: Value) -> Self {
        self.directories.push(directory);
        self
    }

    pub fn empty_directory(self) -> Self {
        Self { directories: Vec::new(), ..self }
    }

    /// Starts all servers together and loads the directory.
    pub async fn start(self) -> World {
        let world = self.prepare().await;
        world.start().await;
        world
    }

    /// The world with no server running yet, for a test that first alters or starts one itself.
    pub async fn prepare(self) -> World {
        World::new(self).await
    }
}

/// Sets a dotted key. Null removes it.
pub(crate) fn put(table: &mut Value, key: &str, value: Value) {
    let table = table.as_object_mut().expect("a setting is in a table");
    match key.split_once('.') {
        Some((section, rest)) => put(table.entry(section).or_insert(json!({})), rest, value),
        None if value.is_null() => drop(table.remove(key)),
        None => drop(table.insert(key.to_owned(), value)),
    }
}
