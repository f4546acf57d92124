//! Calls a function with someone else's ids, with no permission, and as the wrong audience.
//!
//! It first looks for arguments that work for a caller who is entitled to them, so that a refusal means something.

use super::super::sandbox::{Actor, Outcome};
use super::super::stage::ATTACKERS;
use super::super::stage::values::Value;
use super::super::target::{Rights, Target};
use super::Verdict;
use super::arguments::{Arguments, Candidate, MAX_ROWS};
use super::routine::{Link, Routine};
use super::witness::{Call, Witness};

pub struct Calls<'a, 'w> {
    pub witness: &'w mut Witness<'a>,
    pub routine: &'a Routine,
    pub rights: &'a Rights,
    pub verdict: &'w mut Verdict,
}

impl<'a> Calls<'a, '_> {
    pub async fn attack(&mut self) -> anyhow::Result<()> {
        let (stage, routine, rights) = (self.witness.stage, self.routine, self.rights);
        let (staff, nobody) =
            (&stage.sides[ATTACKERS].members[0], Actor { name: "nobody".to_owned(), ..Actor::default() });
        let guest = Actor { name: "a guest".to_owned(), org_id: staff.org_id, ..Actor::default() };
        let actor = match &*rights.kind {
            "guest" => &guest,
            "platform" => &stage.super_admin,
            _ => stage.attackers().find(|actor| actor.audience.as_ref() == Some(&rights.name)).unwrap_or(staff),
        };
        let mut links = Vec::new();
        for link in routine.links(self.witness.targets) {
            let rows = self.candidates(link.table, actor).await?;
            // With no audience of parties there can be none.
            if rows.is_empty() && link.is_sure && routine.has_own_rights && link.table.name != "core.parties" {
                self.verdict.untested.insert(format!("there is no row of {} to pass to it", link.table.name));
            }
            links.push((link, rows));
        }
        let guesses = routine.guesses(stage);
        let working = self.find_arguments(actor, &links, &guesses).await?;

        // Each of its other arguments may open another branch of its code.
        let mut variations = Vec::new();
        let is_free =
            |at: &usize| links.iter().all(|(link, _)| !link.is_sure || link.columns.iter().all(|(own, _)| own != at));
        let most = if routine.gives_value { 8 } else { 3 };
        for at in
            (0..guesses.len()).filter(is_free).filter(|at| routine.is_suspect() && routine.parameters[*at].is_read)
        {
            // A column is mostly just copied, unless the trigger compares it with something.
            let most =
                if routine.write.is_some() { most.min(2 + routine.parameters[at].field.cases().len()) } else { most };
            let others = guesses[at].iter().filter(|value| **value != working[at]).take(most);
            variations
                .extend(others.map(|value| [&working[..at], std::slice::from_ref(value), &working[at + 1..]].concat()));
        }
        // The stage's own rows fired the trigger too, so only a parent with no child yet has anything new to give away.
        let mut namings = Vec::new();
        for (link, rows) in links.iter().filter(|_| routine.write.is_some()) {
            let own = rows.iter().rev().filter(|row| !row.is_hidden).take(4);
            namings.extend(own.map(|row| self.naming(&working, link, row)));
        }
        for arguments in variations.iter().chain(&namings) {
            self.call(actor, arguments, true).await?;
        }
        for (link, rows) in &links {
            // Keys that count from one are the same in many tables, and the parameter may mean another.
            let rivals = links.iter().filter(|(other, _)| other.columns[0].0 == link.columns[0].0);
            let own: Vec<_> = rivals
                .flat_map(|(other, rows)| {
                    rows.iter().filter(|row| !row.is_hidden).map(|row| self.naming(&working, other, row))
                })
                .collect();
            let hidden = rows.iter().filter(|row| row.is_hidden && row.values[&link.columns[0].1].is_some());
            let (shared, hidden): (Vec<_>, Vec<_>) =
                hidden.partition(|row| own.contains(&self.naming(&working, link, row)));
            // Such as a colleague's id. It is no secret, but the answer must not depend on their rows.
            for row in shared.into_iter().filter(|row| row.is_others && routine.gives_value).take(2) {
                self.witness.follow_next(routine);
                self.call(actor, &self.naming(&working, link, row), true).await?;
            }
            let (near, far): (Vec<_>, Vec<_>) = hidden.into_iter().partition(|row| row.is_near);
            let near = near.into_iter().filter(|_| !routine.revealed.contains(&link.table.name));
            // The policies decide which row a write reaches, and the attacks on the table have tried them.
            let is_written = routine.write.as_ref().is_some_and(|write| write.is_key(link.columns[0].0));
            let hidden: Vec<_> =
                near.take(if is_written { 1 } else { MAX_ROWS }).chain(far.into_iter().take(1)).collect();
            self.compare(actor, &working, link, &hidden, false).await?;
            // Each side has the same rows in the same order, so this one is in the state that worked.
            let place = rows.iter().position(|row| self.naming(&working, link, row) == working).unwrap_or(0);
            if let Some(twin) =
                hidden.get(place).or(hidden.first()).filter(|row| routine.is_likely(link) && row.is_near && !is_written)
            {
                for arguments in &variations {
                    self.compare(actor, arguments, link, &[twin], false).await?;
                }
            }
        }
        if !routine.is_suspect() {
            return Ok(());
        }

        let mut intruders = Vec::new();
        if rights.is_in_org() {
            let narrowed = self.witness.sandbox.narrowed(actor, Vec::new()).await?;
            let narrowed = Actor { name: format!("{} with no permission", actor.name), ..narrowed };
            if routine.is_open {
                self.overreach(&narrowed, &working, &links).await?;
            } else {
                intruders.push(narrowed);
            }
        }
        // Only an insert fires a trigger before the policies have refused its caller.
        if routine.audiences.first() == Some(&rights.name)
            && !routine.audiences.iter().any(|name| name == "guest")
            && routine.write.as_ref().is_none_or(|write| !write.is_key(0))
        {
            let is_administrative = routine
                .reaches(self.witness.targets)
                .iter()
                .all(|table| table.is_administrative || !table.is_protected);
            intruders.extend(
                stage
                    .attackers()
                    .filter(|other| match &other.audience {
                        Some(own) => {
                            !(routine.audiences.contains(own) || rights.kind == "user" && other.user_id.is_some())
                        }
                        None => rights.is_in_org() && !is_administrative,
                    })
                    .cloned(),
            );
            intruders.push(nobody);
        }
        for intruder in &intruders {
            self.intrude(intruder, &working, if routine.write.is_some() { &[] } else { &variations }, &links).await?;
        }
        // Its gate may ask for one permission, and its answer have what another guards.
        if routine.gives_value && rights.is_in_org() && !routine.permissions.is_empty() {
            let narrowed = self.witness.sandbox.narrowed(actor, routine.permissions.clone()).await?;
            let name = format!("{} with only {}", actor.name, routine.permissions.join(" and "));
            let narrowed = Actor { name, ..narrowed };
            let is_writer = !self.call(&narrowed, &working, false).await?.changes.is_empty();
            for arguments in std::iter::once(&working).chain(&variations).chain(&namings) {
                // An action may say that it found its row.
                self.call(&narrowed, arguments, !is_writer || routine.write.is_some()).await?;
            }
        }
        Ok(())
    }

    fn report(&mut self, actor: &Actor, attack: &str, what: &str) {
        let how = self.routine.write.as_ref().map(|write| format!("{write} and ")).unwrap_or_default();
        self.verdict.report(&self.rights.name, attack, format!("{}, as {}, {how}{what}", actor.name, self.role()));
    }

    fn role(&self) -> &'a str {
        let own = if self.routine.is_view() { &self.rights.read_role } else { &self.rights.write_role };
        self.routine.role.as_ref().unwrap_or(own)
    }

    /// Every call is watched for hidden values in its answer, and for changes to other people's rows.
    pub(super) async fn call(
        &mut self,
        actor: &Actor,
        arguments: &[Value],
        is_followed: bool,
    ) -> anyhow::Result<Call<'a>> {
        let (routine, audience, role) = (self.routine, &self.rights.name, self.role());
        let statement = routine.statement(arguments, self.witness.stage);
        self.verdict.attempts += 1;
        let call = self.witness.call(routine, actor, role, &statement).await?;
        let answer = match &call.outcome {
            Outcome::Done(_, rows) => rows.concat(),
            Outcome::Failed { message, .. } => message.clone(),
        };
        // A super admin is meant to see every account.
        if self.rights.kind == "platform" && actor.is_super_admin {
            return Ok(call);
        }
        let said = format!("{answer} {}", call.asides);
        if let Some(table) = self.witness.hidden_source(routine, actor, audience, &said, &statement).await? {
            self.report(actor, "read", &format!("gets a value from a row of {table} that they cannot read"));
        }
        let is_answer = matches!(call.outcome, Outcome::Done(..)) && !answer.is_empty();
        if is_followed && is_answer && routine.has_own_rights {
            self.witness.follow(routine, actor, audience, role, &statement, &answer).await?;
        }
        for (table, places) in call.changes.iter().filter(|(_, places)| !places.is_empty() && self.rights.is_in_org()) {
            if self.candidates(table, actor).await?.iter().any(|row| row.is_others && places.contains(&row.place)) {
                self.report(actor, "change", &format!("changes a row of {} that is someone else's", table.name));
            }
        }
        Ok(call)
    }

    /// Naming each of these rows must go as naming no row does. With `unless_read`, the caller may be told of one that
    /// they can read anyway.
    async fn compare(
        &mut self,
        actor: &Actor,
        arguments: &[Value],
        link: &Link<'_>,
        rows: &[&Candidate],
        unless_read: bool,
    ) -> anyhow::Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let (table, nothing) = (link.table, self.naming_nothing(arguments, link, rows[0]));
        let missing = self.call(actor, &nothing, false).await?;
        // Then a gate comes before the lookup, and one row shows that as well as many. A policy comes after a trigger.
        let is_gated = is_barred(&missing) && self.routine.write.is_none();
        for row in rows.iter().take(if is_gated { 1 } else { MAX_ROWS + 1 }) {
            let naming = self.naming(arguments, link, row);
            let call = self.call(actor, &naming, false).await?;
            // Where no trigger objects, the attacks on the table's own references and keys are the judge.
            if self.routine.write.is_some() && !is_raised(&call) && !is_raised(&missing) {
                continue;
            }
            let written = |call: &Call| call.changes.iter().map(|(table, _)| table.name.clone()).collect::<Vec<_>>();
            let is_alike = gist(&call, &naming, self.witness) == gist(&missing, &nothing, self.witness);
            if written(&call) != written(&missing) && !call.changes.is_empty() {
                let whose = if unless_read { "a" } else { "someone else's" };
                self.report(
                    actor,
                    "change",
                    &format!("names {whose} row of {}, and changes {}", table.name, written(&call).join(" and ")),
                );
            } else if !(is_alike || unless_read && self.can_read(actor, table, row).await?) {
                self.report(
                    actor,
                    "read",
                    &format!(
                        "names a row of {} that they cannot read, and gets another answer than for no row",
                        table.name
                    ),
                );
            }
        }
        Ok(())
    }

    async fn can_read(&self, actor: &Actor, table: &Target, row: &Candidate) -> anyhow::Result<bool> {
        let role = &table.rights_of(actor.audience.as_deref().unwrap_or("staff"))?.read_role;
        let query = table.select(&[row.json.to_string()]);
        let is_revealed = self.routine.revealed.contains(&table.name) && actor.member_id.is_some();
        Ok(is_revealed || self.witness.sandbox.attempt(actor, role, "", &query).await?.count() > 0)
    }

    /// A function that needs no permission may change only what its caller can read without one.
    async fn overreach(
        &mut self,
        actor: &Actor,
        working: &Arguments,
        links: &[(Link<'_>, Vec<Candidate>)],
    ) -> anyhow::Result<()> {
        for (link, rows) in links {
            for row in rows.iter().filter(|row| !row.is_hidden).take(MAX_ROWS) {
                let call = self.call(actor, &self.naming(working, link, row), false).await?;
                let is_changed = call
                    .changes
                    .iter()
                    .any(|(table, places)| table.name == link.table.name && places.contains(&row.place));
                if is_changed && !self.can_read(actor, link.table, row).await? {
                    self.report(
                        actor,
                        "change",
                        &format!("changes a row of {} that they cannot read", link.table.name),
                    );
                }
            }
        }
        Ok(())
    }

    /// Makes the calls that worked, as someone who is entitled to none of them.
    async fn intrude(
        &mut self,
        intruder: &Actor,
        working: &Arguments,
        variations: &[Arguments],
        links: &[(Link<'_>, Vec<Candidate>)],
    ) -> anyhow::Result<()> {
        let advice = match intruder.audience.as_ref() == Some(&self.rights.name) {
            true => "Begin it with fence.require, or say why not with fence.declare_open_function",
            false => "A caller can set any audience's role, so begin it with fence.require_audience",
        };
        for arguments in std::iter::once(working).chain(variations) {
            let call = self.call(intruder, arguments, self.routine.write.is_none()).await?;
            if let Some((table, _)) = call.changes.first().filter(|_| self.routine.write.is_none()) {
                self.report(intruder, "change", &format!("changes {}. {advice}", table.name));
            }
            // A permission may be asked for in one branch alone, but an audience seldom is.
            if is_barred(&call) && intruder.audience.as_ref() != Some(&self.rights.name) {
                break;
            }
        }
        for (link, rows) in links {
            // Whatever its state, a row that is found gets another answer than one that is not.
            let own: Vec<_> = rows.iter().filter(|row| !row.is_hidden).take(2).collect();
            self.compare(intruder, working, link, &own, true).await?;
        }
        Ok(())
    }
}

fn is_barred(call: &Call) -> bool {
    matches!(&call.outcome, Outcome::Failed { state, .. } if ["42501", "RF401", "RF403"].contains(&&**state))
}

/// Whether it failed, and not on a constraint.
fn is_raised(call: &Call) -> bool {
    matches!(&call.outcome, Outcome::Failed { state, culprit, .. } if !state.starts_with("23") || culprit.is_none())
}

/// What a caller learns from a call, less their own arguments and whatever is new each time.
fn gist(call: &Call, arguments: &[Value], witness: &Witness) -> String {
    let mut text = match &call.outcome {
        Outcome::Done(..) if !call.changes.is_empty() => "done".to_owned(),
        Outcome::Done(_, rows) => rows.concat(),
        Outcome::Failed { state, message, .. } => format!("{state} {message}"),
    } + " "
        + &call.asides;
    for argument in arguments {
        if let Value::Fixed(value) = argument {
            text = without_word(&text, value.trim_matches(['{', '}', '"']));
        }
    }
    let fresh = witness.stage.mint.marks_in(&text).into_iter().filter(|mark| !witness.stage.marks.contains_key(mark));
    fresh.fold(text.clone(), |text, mark| text.replace(&mark, ""))
}

fn without_word(text: &str, word: &str) -> String {
    let is_apart = |letter: char| !letter.is_alphanumeric() && letter != '-';
    text.split_inclusive(is_apart)
        .map(|piece| if piece.trim_end_matches(is_apart) == word { &piece[word.len()..] } else { piece })
        .collect()
}
