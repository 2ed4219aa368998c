//! `mcalert import` and `mcalert export`.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use mcalert_admin::provision::{self, Progress};
use mcalert_directory::import::{self, Document, Options};
use mcalert_model::GroupId;

use super::{Config, actor, database::Database, print, progress::Meter};

const STANDARD_INPUT: &str = "-";

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: Config,
    /// Files, directories of files, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Show the difference, and change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Write the changes and warnings as JSON
    #[arg(long)]
    json: bool,
    /// The code page of files that are not Unicode and declare none, such as windows-1250
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// Metres per unit of an ellipsoid arc's radius in a group document [default: 5]
    #[arg(long, value_name = "METRES")]
    arc_radius_unit_m: Option<f64>,
    /// The kind of GeoJSON features that name none
    #[arg(long, value_name = "KIND", value_parser = ["emergency_alert", "group", "zone"])]
    area_kind: Option<String>,
    /// The group of GeoJSON features that name none
    #[arg(long, value_name = "GROUP")]
    area_group: Option<GroupId>,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let settings = args.config.load()?;
    let options = Options {
        encoding: args.encoding,
        arc_radius_unit_m: args.arc_radius_unit_m,
        area_kind: serde_json::from_value(args.area_kind.into())?,
        area_group: args.area_group,
    };
    let meter = Meter::start();
    meter.show("looking for files");
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    for path in &args.paths {
        collect(path, &mut files, &mut seen).with_context(|| format!("cannot read {}", path.display()))?;
    }
    ensure!(!files.is_empty(), "there is no file to import in {}", args.paths[0].display());
    let mut documents = Vec::new();
    for (index, file) in files.iter().enumerate() {
        meter.show(format!("reading file {} of {}", index + 1, files.len()));
        documents.push(read(file, &options)?);
    }
    meter.show("opening the database");
    let database = Database::open(&settings).await?;
    let show = |progress| match progress {
        Progress::Waiting => meter.show("waiting for another import to end"),
        Progress::Comparing => meter.show("comparing with the directory"),
        Progress::Writing { done, total } => meter.show(format!("writing: {done} of {total} entries")),
    };
    let imported = provision::import(&database.db, &actor(), documents, args.dry_run, show).await?;
    drop(meter);

    if args.json {
        return print(serde_json::to_string_pretty(&imported)?);
    }
    for warning in &imported.warnings {
        writeln!(io::stderr(), "warning: {warning}").ok();
    }
    if args.dry_run { print(&imported.difference) } else { print(imported.difference.summary()) }
}

/// Each file counts once, however many paths and links lead to it.
fn collect(path: &Path, files: &mut Vec<PathBuf>, seen: &mut HashSet<PathBuf>) -> io::Result<()> {
    if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.to_owned())) {
        return Ok(());
    }
    if path == STANDARD_INPUT || !path.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
    entries.retain(|entry| !is_clutter(&entry.file_name().to_string_lossy().to_lowercase()));
    entries.sort_by_key(fs::DirEntry::file_name);
    entries.iter().try_for_each(|entry| collect(&entry.path(), files, seen))
}

/// Documents from a group server are often named after their ID, so no ending can be required.
fn is_clutter(name: &str) -> bool {
    [".", "~$", "readme.", "__macosx"].iter().any(|start| name.starts_with(start))
        || ["~", ".bak", ".md"].iter().any(|end| name.ends_with(end))
        || ["readme", "thumbs.db", "desktop.ini"].contains(&name)
}

fn read(path: &Path, options: &Options) -> anyhow::Result<Document> {
    let (name, source): (_, io::Result<Box<dyn Read>>) = match path == STANDARD_INPUT {
        true => ("standard input".into(), Ok(Box::new(io::stdin()))),
        false => (path.to_string_lossy(), File::open(path).map(|file| Box::new(file) as _)),
    };
    let mut bytes = Vec::new();
    // One byte more than the limit lets the reader refuse it.
    let taken = source.and_then(|source| source.take(import::MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
    taken.with_context(|| format!("cannot read {name}"))?;
    Ok(import::read(&name, &bytes, options)?)
}

pub(super) async fn export(config: Config) -> anyhow::Result<()> {
    let database = Database::open(&config.load()?).await?;
    print(serde_json::to_string_pretty(&provision::export(&database.db).await?)?)
}
