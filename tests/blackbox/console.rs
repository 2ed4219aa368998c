//! The console's files and headers, and its behaviour in a browser.

use std::process::Command;

use mcalert_tests::*;

#[tokio::test]
async fn files_need_no_token_and_admit_only_the_tile_server() {
    let setup = Setup::new()
        .set("console.tile_url", "https://tiles.example.org/{z}/{x}/{y}.png?key=secret")
        .set("console.leaflet_dir", ".")
        .file("leaflet.js", "// the operator's own");
    let world = setup.empty_directory().start().await;
    let visitor = world.api().with_token(None);

    let page = visitor.get("/").await.ok();
    let policy = page.header("content-security-policy").unwrap();
    assert!(
        policy.starts_with("default-src 'none'; script-src 'self';") && !policy.contains("unsafe"),
        "{policy}"
    );
    assert!(policy.contains("img-src 'self' data: https://tiles.example.org;"), "{policy}");
    let script = visitor.get("/console/main.js").await.ok();
    assert_eq!(script.header("content-type"), Some("text/javascript; charset=utf-8"));

    visitor.get("/v1/console").await.problem(401);
    assert!(world.api().get("/v1/console").await.ok().text.contains("key=secret"));

    assert_eq!(visitor.get("/console/leaflet/leaflet.js").await.ok().text, "// the operator's own");
    visitor.get("/console/leaflet/leaflet.css").await.problem(404);
    // It lies in the same directory.
    visitor.get("/console/leaflet/jwks.json").await.problem(404);
}

#[test]
fn it_works_in_chromium() {
    // Debian's Python, which has Debian's Selenium.
    let python = || Command::new("/usr/bin/python3");
    let has_selenium =
        python().args(["-c", "import selenium"]).output().is_ok_and(|ran| ran.status.success());
    if !has_selenium || !std::path::Path::new("/usr/bin/chromedriver").exists() {
        return skip("the console's test needs chromium-driver and python3-selenium");
    }
    let ran = python()
        .args(["-B", "test_console.py"])
        .current_dir(repository().join("tests/console"))
        .env("MCALERT_BIN", binary())
        .output()
        .unwrap();
    assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
}
