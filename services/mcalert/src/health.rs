//! `mcalert health`: the health check of an image that holds no other program.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, ensure};

const DEADLINE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The server's admin.listen
    #[arg(long, env = "MCALERT_ADMIN__LISTEN", default_value = "127.0.0.1:8080", value_name = "IP:PORT")]
    address: SocketAddr,
    /// Ask only whether the process answers, not whether it can take alerts
    #[arg(long)]
    live: bool,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let mut address = args.address;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let path = if args.live { "healthz" } else { "readyz" };
    // The certificate names the service, not this address, and nothing secret is sent.
    let http = reqwest::Client::builder().no_proxy().tls_danger_accept_invalid_certs(true).build()?;
    let get = async |scheme| http.get(format!("{scheme}://{address}/{path}")).send().await;
    let ask = async {
        // Trying both spares the check from reading the settings, and with them the secrets.
        let response = match get("http").await {
            Err(error) if !error.is_connect() => get("https").await.map_err(|_| error)?,
            result => result?,
        };
        anyhow::Ok((response.status(), response.text().await?))
    };
    let answer = tokio::time::timeout(DEADLINE, ask).await.map_err(anyhow::Error::from).flatten();
    let (status, text) = answer.with_context(|| format!("no answer from {address}"))?;
    ensure!(status.is_success(), "{address} answered {status}: {}", text.trim());
    println!("{}", text.trim());
    Ok(())
}
