//! `mcalert demo`, and `mcalert client` from another terminal.

use std::{fs, path::Path, process::Stdio};

use mcalert_tests::*;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
    time::timeout,
};

/// A demo that keeps its temporary data in `home`.
fn demo(home: &Path) -> Command {
    let mut command = Command::new(binary());
    command.arg("demo").env("TMPDIR", home).current_dir(home);
    command
}

fn is_empty(directory: &Path) -> bool {
    fs::read_dir(directory).expect("the directory is there").next().is_none()
}

/// A running command whose output is read a line at a time.
struct Terminal {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Terminal {
    fn open(mut command: Command, input: Stdio) -> Self {
        let mut child =
            command.stdin(input).stdout(Stdio::piped()).kill_on_drop(true).spawn().expect("it starts");
        Self { lines: BufReader::new(child.stdout.take().expect("it is a pipe")).lines(), child }
    }

    /// Reads on to the next line that has all of `words`.
    async fn shows(&mut self, words: &[&str]) -> String {
        loop {
            let line = timeout(3 * patience(), self.lines.next_line()).await;
            let Ok(Ok(Some(line))) = line else { panic!("no line has {words:?}") };
            println!("{line}");
            if words.iter().all(|word| line.contains(word)) {
                return line.trim().to_owned();
            }
        }
    }

    async fn types(&mut self, line: &str) {
        let input = self.child.stdin.as_mut().expect("it is a pipe");
        input.write_all(format!("{line}\n").as_bytes()).await.expect("it reads its input");
    }

    /// The address and token of the console.
    async fn console(&mut self) -> (std::net::SocketAddr, String) {
        let line = self.shows(&["http://127.0.0.1:"]).await;
        let (address, token) = line["http://".len()..].split_once("/#token=").expect("it has the token");
        (address.parse().expect("it is an address"), token.to_owned())
    }
}

#[tokio::test]
async fn once_plays_an_alert_and_its_cancel_and_leaves_nothing_behind() {
    let home = temp_dir();
    let mut command = demo(home.path());
    // The settings of a real server must not reach the demo's.
    command.args(["--once", "--service", "mcdata"]).env("MCALERT_DOMAIN", "elsewhere.example.org");
    let flow = run(command, "").await.succeeded();
    let mut rest = flow.as_str();
    for step in [
        "authorise",
        "raise",
        "alert user=alice group=fire",
        "lat=48.8584 lon=2.2945",
        "cancelled user=alice",
        "Everything arrived",
    ] {
        rest = rest.split_once(step).unwrap_or_else(|| panic!("no {step:?} in its place in:\n{flow}")).1;
    }
    assert!(is_empty(home.path()));
}

#[tokio::test]
async fn the_demo_stays_up_for_a_client_in_another_terminal() {
    let home = temp_dir();
    let mut demo = Terminal::open(demo(home.path()), Stdio::piped());
    let (address, token) = demo.console().await;
    let api = Api::new(address).with_token(Some(&token));
    let mut command = Command::new("sh");
    command.arg("-c").arg(format!("exec {} --announce silent", demo.shows(&[" client --core "]).await));
    let mut guest = Terminal::open(command, Stdio::piped());
    guest.shows(&["ready user=sip:guest@"]).await;

    demo.types("bob raise").await;
    guest
        .shows(&["alert user=sip:bob@mc.example.org", "organization=\"City Fire\"", "announce=silent"])
        .await;
    for line in ["nonsense", "report 91 0", "Cancel --user bob\r", "report -33.8688 151.2093", "raise"] {
        guest.types(line).await;
    }
    demo.shows(&["bob", "state alert=no-alert emergency=true"]).await;
    demo.shows(&["bob", "alert user=guest", "lat=-33.8688 lon=151.2093", "announce=visual"]).await;
    guest.shows(&["state alert=initiated emergency=true"]).await;
    assert_eq!(api.items("/v1/alerts?state=active").await.len(), 1);

    guest.types("cancel").await;
    guest.child.stdin = None;
    guest.shows(&["state alert=no-alert emergency=false"]).await;
    guest.shows(&["answer to=log-off status=200"]).await;
    assert!(guest.child.wait().await.unwrap().success());

    kill(Pid::from_raw(demo.child.id().unwrap().cast_signed()), Signal::SIGINT).unwrap();
    assert!(timeout(patience(), demo.child.wait()).await.unwrap().unwrap().success());
    assert!(is_empty(home.path()));
}

#[tokio::test]
async fn a_killed_demo_takes_its_server_and_its_data_along() {
    let home = temp_dir();
    let mut demo = Terminal::open(demo(home.path()), Stdio::null());
    let (address, _) = demo.console().await;
    demo.shows(&["Ctrl-C"]).await;
    Api::new(address).get("/readyz").await.ok();
    let mut connection = tokio::net::TcpStream::connect(address).await.unwrap();

    demo.child.kill().await.unwrap();
    let closed = timeout(patience(), tokio::io::AsyncReadExt::read(&mut connection, &mut [0])).await.unwrap();
    assert_eq!(closed.unwrap_or(0), 0);
    becomes(async || is_empty(home.path()), true).await;
}
