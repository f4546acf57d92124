//! Damages modules by rule, one change at a time, and counts what `check` and `verify` catch on an empty database.
//! `scripts/mutate` runs this.

mod rules;
mod text;

use std::collections::BTreeMap;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Mutex;

use anyhow::ensure;
use clap::Parser;
use rowfence::db::cluster::Cluster;
use rowfence::demo::{self, Database};
use rowfence::inspect::check::check;
use rowfence::inspect::lock::Lock;
use rowfence::inspect::verify::{Breadth, Status, Verifier};
use rowfence::migrate::{Module, migrate};

use self::rules::{Facts, Mutant};

/// Why each mutant survives that does.
const SURVIVORS: &str = include_str!("survivors.txt");

/// Damages the built-in modules and the clinic, and reports the share of the damage that is caught.
#[derive(Parser)]
#[command(name = "scripts/mutate")]
struct Options {
    /// Try only this many, chosen at random.
    #[arg(long)]
    sample: Option<usize>,

    /// Chooses the sample.
    #[arg(long, default_value_t = 1)]
    seed: u64,

    /// Try only those whose name has this text. Repeat it for more.
    #[arg(long)]
    only: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    /// `migrate` refuses it, so it is no mutant.
    Invalid,
    Check,
    Verify,
    Lock,
    Survives,
}

/// One module in a database of its own.
struct Bench {
    url: String,
    lock: Lock,
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let options = Options::parse();
    let mut modules = Module::all_built_in()?;
    let folder = tempfile::tempdir_in("target")?;
    let cluster =
        Cluster::start(&folder.path().join("cluster"), &["fsync=off", "max_locks_per_transaction=256"]).await?;
    // This makes the logins.
    demo::install(&cluster, "demo", &modules).await?;
    let core = modules.remove(0);
    modules.push(Module::from_folder(Path::new("examples/clinic"))?);

    let (workers, mut benches, mut mutants) = (std::thread::available_parallelism()?.get(), Vec::new(), Vec::new());
    for (index, module) in modules.iter().enumerate() {
        benches.push(Bench::open(&cluster, &core, module, workers).await?);
        mutants.extend(rules::mutants(index, module, &facts(&cluster, module).await?));
    }
    mutants.retain(|mutant| options.only.is_empty() || options.only.iter().any(|text| mutant.name.contains(text)));
    let total = mutants.len();
    if let Some(size) = options.sample {
        fastrand::Rng::with_seed(options.seed).shuffle(&mut mutants);
        mutants.truncate(size);
    }

    let (queue, fates) = (Mutex::new(mutants.iter()), Mutex::new(Vec::new()));
    let work = async |worker: usize| {
        while let Some(mutant) = { queue.lock().ok().and_then(|mut queue| queue.next()) } {
            let fate =
                benches[mutant.module][worker].fate(&core, &mutant.apply(&modules[mutant.module]), mutant).await?;
            let mut fates = fates.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
            fates.push((mutant, fate));
            eprintln!("[{}/{}] {fate:?}: {}", fates.len(), mutants.len(), mutant.name);
        }
        anyhow::Ok(())
    };
    futures_util::future::try_join_all((0..workers).map(work)).await?;
    println!("Tried {} of {total} changes.\n", mutants.len());
    Ok(report(&fates.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner)))
}

impl Bench {
    /// One for each worker.
    async fn open(cluster: &Cluster, core: &Module, module: &Module, workers: usize) -> anyhow::Result<Vec<Self>> {
        let (superuser, mut benches) = (rowfence::db::connect(&cluster.superuser_url("postgres")).await?, Vec::new());
        for name in (0..workers).map(|worker| format!("{}_{worker}", module.name)) {
            superuser.batch_execute(&format!("create database {name} owner portal_migrate")).await?;
            let url = Database::in_cluster(cluster, &name).migrate_url;
            migrate(&url, &[core.clone(), module.clone()]).await?;
            benches.push(Self { lock: Lock::of_database(&url).await?, url });
        }
        let url = &benches[0].url;
        let is_quiet = check(url, &[]).await?.is_empty() && !fails_verify(url, &[], module).await?;
        ensure!(is_quiet, "{} has findings before it is damaged", module.name);
        Ok(benches)
    }

    async fn fate(&self, core: &Module, module: &Module, mutant: &Mutant) -> anyhow::Result<Fate> {
        if migrate(&self.url, &[core.clone(), module.clone()]).await.is_err() {
            return Ok(Fate::Invalid);
        }
        // A lint about speed says nothing of access.
        let is_about_access = |lint: &str| !lint.ends_with("_unindexed") && lint != "policy_per_row";
        if check(&self.url, &[]).await?.iter().any(|finding| is_about_access(&finding.lint)) {
            return Ok(Fate::Check);
        }
        let subject = mutant.name.split([' ', ':']).find(|word| word.contains('.')).unwrap_or_default();
        Ok(if fails_verify(&self.url, &[subject.to_owned()], module).await? {
            Fate::Verify
        } else if Lock::of_database(&self.url).await?.widenings_since(&self.lock).is_empty() {
            Fate::Survives
        } else {
            Fate::Lock
        })
    }
}

/// Verifies `first` before the whole module, which saves time where that is enough.
async fn fails_verify(url: &str, first: &[String], module: &Module) -> anyhow::Result<bool> {
    let verifier = Verifier::open(url, Breadth { orgs: 1, members: 1 }).await?;
    if !first.is_empty()
        && verifier.verify(first).await.is_ok_and(|verdicts| verdicts.iter().any(|own| own.status == Status::Failed))
    {
        return Ok(true);
    }
    let reports = verifier.report(&[], std::slice::from_ref(&module.name), |_, _, _| {}).await?;
    Ok(reports.iter().any(|report| report.verdict.status == Status::Failed))
}

async fn facts(cluster: &Cluster, module: &Module) -> anyhow::Result<Facts> {
    let client = rowfence::db::connect(&cluster.superuser_url(&format!("{}_0", module.name))).await?;
    let lists = "select array(select key from core.permissions where module = $1 order by key collate \"C\"),
                   array(select name from fence.audiences where kind in ('staff', 'party') order by name desc)";
    let lists = client.query_one(lists, &[&module.name]).await?;
    let columns = "select relation, array_agg(attname::text order by attnum) from fence.tables
                   join pg_attribute on attrelid = relation::regclass and attnum > 0 and not attisdropped and attgenerated = ''
                   where attname not in ('org_id', 'id', 'created_at', 'updated_at') group by 1";
    let columns = client.query(columns, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect();
    Ok(Facts { permissions: lists.get(0), audiences: lists.get(1), columns })
}

/// Whether a mutant that `check` and `verify` miss widens access, and why they miss it.
fn reason(mutant: &Mutant) -> Option<(bool, &'static str)> {
    let mut heading = None;
    for line in SURVIVORS.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match line.strip_prefix("  ") {
            Some(pattern) if pattern.split('*').all(|part| mutant.name.contains(part)) => return heading,
            Some(_) => {}
            None => heading = line.split_once(": ").map(|(kind, reason)| (kind == "wider", reason)),
        }
    }
    None
}

/// Fails if a mutant has no reason for being missed, or widens access and gets past the lock file too.
fn report(fates: &[(&Mutant, Fate)]) -> ExitCode {
    let (mut counts, mut is_clean) = (BTreeMap::<&str, [usize; 4]>::new(), true);
    for (mutant, fate) in fates.iter().filter(|(_, fate)| *fate != Fate::Invalid) {
        // A lint may object to a harmless change, which must not count as a catch. An attack shows harm.
        let reason = reason(mutant).filter(|_| *fate != Fate::Verify);
        let is_wider = reason.is_none_or(|(is_wider, _)| is_wider);
        if *fate > Fate::Verify {
            let how = if *fate == Fate::Lock { "only the lock file catches" } else { "nothing catches" };
            println!("{how}: {}\n  {}", mutant.name, reason.map_or("NO REASON in survivors.txt", |(_, reason)| reason));
            is_clean &= reason.is_some() && (*fate == Fate::Lock || !is_wider);
        }
        for rule in [mutant.rule, "~all"] {
            let row = [!is_wider, is_wider, is_wider && *fate <= Fate::Verify, is_wider && *fate <= Fate::Lock];
            counts.entry(rule).or_default().iter_mut().zip(row).for_each(|(count, is_so)| *count += usize::from(is_so));
        }
    }
    println!("\n{:16}{:>10}{:>10}{:>20}{:>20}", "", "no wider", "counted", "without the lock", "with the lock");
    for (rule, [harmless, counted, caught, locked]) in counts {
        let share = |part: usize| format!("{part} ({:.1}%)", 100.0 * part as f64 / counted.max(1) as f64);
        println!(
            "{:16}{harmless:>10}{counted:>10}{:>20}{:>20}",
            rule.trim_start_matches('~'),
            share(caught),
            share(locked)
        );
    }
    println!("\n`migrate` refused {} more.", fates.iter().filter(|(_, fate)| *fate == Fate::Invalid).count());
    if is_clean { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
