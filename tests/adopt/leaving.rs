use super::*;
use crate::commands::assert_fails_saying;
use crate::tenants::{rows_of, run, warnings};

#[tokio::test]
async fn adopted_tables_are_erased_and_restored_with_no_work() {
    let legacy = Legacy::new(GYMS).await;
    let people = "alter table athletes add first_name varchar(12) not null default 'Pat', add \"birthDate\" date;
        update athletes set first_name = 'Annika', \"birthDate\" = '1987-06-05' where athlete_id = 1;
        update countries set name = 'ann@mail.example' where code = 'CL';
        alter table logins add username text default 'ann@mail.example'";
    legacy.world.root.run(people).await;
    legacy.adopt("public", "gyms", &["--shared", "countries"]).await;
    legacy.migrate("/old/athletes").await;
    let (world, root) = (&legacy.world, &legacy.world.root);
    let [north, south] = [1, 2].map(|id| format!("select org_id from gyms where gym_id = {id}"));
    let owner = world.bearer(&legacy.invite(&south, "owner").await);
    let (north, south) = (root.value(&north).await, root.value(&south).await);
    let (own, other) = (rows_of(root, &south).await, rows_of(root, &north).await);

    // The second gym's athlete has a seat in the first gym's class, and a cascade would delete it.
    assert_fails_saying(run(world, &["erase-org", &north, "--yes"]).await, "refer to its rows of public.classes");
    assert_eq!(rows_of(root, &north).await, other);

    let file = &format!("{}/south.zip", legacy.folder.display());
    printed(run(world, &["export-org", &south, "--out", file]).await);
    printed(run(world, &["erase-org", &south, "--yes"]).await);
    assert_eq!((rows_of(root, &south).await, rows_of(root, &north).await), (Vec::new(), other.clone()));
    root.run("alter sequence athletes_athlete_id_seq restart").await;
    printed(run(world, &["import-org", file]).await);
    // The change log is not exported. The import starts it anew, which resets each member's feed.
    let exported =
        |rows: Vec<String>| rows.into_iter().filter(|line| !line.starts_with("core.change_log ")).collect::<Vec<_>>();
    assert_eq!((exported(rows_of(root, &south).await), rows_of(root, &north).await), (exported(own), other));
    assert_eq!(
        root.column(&format!("select relation from core.change_log where org_id = '{south}'")).await,
        ["core.standings"]
    );
    assert_eq!(root.run("select from pg_trigger where tgenabled = 'D'").await, 0);
    assert_eq!(root.value("select nextval('athletes_athlete_id_seq')").await, "3");
    assert_eq!(owner.column("/old/athletes", "email").await, ["bob@mail.example"]);

    let erased = run(world, &["erase-user", "ann@mail.example", "--yes"]).await;
    for words in
        ["public.logins belongs to no org, and keeps 1 rows", "public.countries belongs", "cannot search demo."]
    {
        assert!(warnings(&erased).contains(words), "{erased:?}");
    }
    printed(erased);
    assert_eq!(world.tables_matching("ann@mail|Annika|1987-06-05").await, ["countries", "logins"]);
}
