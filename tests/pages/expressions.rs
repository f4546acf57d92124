use crate::support::*;

const ATTRIBUTES: &str = r#"{"department": "IT", "level": 4, "remote": true, "tags": ["a", "b"], "office": {"city": "O'Fallon"}, "nothing": null}"#;

/// The expression's value for `ATTRIBUTES`, or the message of its refusal.
async fn evaluate(world: &World, source: &str) -> Result<bool, String> {
    let query = "select pages.evaluate(pages.parse_expression($1, 'it'), $2::text::jsonb)";
    world.root.0.query_one(query, &[&source, &ATTRIBUTES]).await.map(|row| row.get(0)).map_err(|error| {
        let error = error.as_db_error().unwrap();
        assert_eq!(error.code().code(), "RF400", "{source} gave {error}");
        error.message().to_owned()
    })
}

#[tokio::test]
async fn a_missing_attribute_or_a_wrong_type_is_false_and_a_fault_has_its_position() {
    let world = World::new().await;
    for source in [
        "user.department === 'IT' && user.level > 3",
        r#"user.office.city == 'O\'Fallon' && user.department != "HR""#,
        "!(user.level >= 4.5) && user.remote",
        "user.tags.includes('b') && ['HR', 'IT'].includes(user.department) && !user.tags.includes('c')",
        "true || false && false",
    ] {
        assert_eq!(evaluate(&world, source).await, Ok(true), "{source}");
    }
    for source in [
        "user.absent !== 1",
        "!(user.absent === 1)",
        "user.nothing !== 1",
        "user.level !== '4'",
        "user.department > 3",
        "user.level",
        "user.remote || user.absent",
        "!user.tags.includes(1)",
    ] {
        assert_eq!(evaluate(&world, source).await, Ok(false), "{source}");
    }
    for (source, words) in [
        ("", "position 1: expected a value"),
        ("user.level >", "position 13: expected a value"),
        ("user.level > 3)", "position 15: this bracket"),
        ("(user.remote", "not closed"),
        ("process.exit()", "position 1: expected a value"),
        ("user.a === 'open", "position 12"),
        ("user.a user.b", "position 8: expected an operator"),
        (&"(".repeat(17), "position 17: it is nested"),
        (&"true && ".repeat(70), "500 characters"),
    ] {
        let said = evaluate(&world, source).await.unwrap_err();
        assert!(said.contains(words), "{source} gave {said}");
    }
}

/// A random expression, how tightly it binds, and its value.
fn random_expression(random: &mut fastrand::Rng, depth: u8) -> (String, u8, bool) {
    let mut operand = |least: u8| {
        let (source, binding, value) = random_expression(random, depth - 1);
        (if binding < least { format!("({source})") } else { source }, value)
    };
    if depth > 0 {
        let ((a, x), (b, y), (c, z)) = (operand(2), operand(2), operand(5));
        return [(format!("{a} || {b}"), 1, x || y), (format!("{a}&&{b}"), 2, x && y), (format!("!{c}"), 5, !z)]
            [random.usize(..3)]
        .clone();
    }
    let number = random.i32(2..7);
    let (operator, value) =
        [("<", 4 < number), (">=", 4 >= number), ("===", 4 == number), ("!==", 4 != number)][random.usize(..4)];
    (format!("user.level {operator} {number}"), 3, value)
}

#[tokio::test]
async fn random_expressions_agree_with_a_model_and_damaged_ones_never_crash() {
    let (world, mut random) = (World::new().await, seeded_random());
    for _ in 0..500 {
        let (source, _, value) = random_expression(&mut random, 3);
        assert_eq!(evaluate(&world, &source).await, Ok(value), "{source}");
        let damaged = damage(
            &mut random,
            source.as_bytes(),
            &["'", "\"", "\\", "[", "]", "(", ")", ".includes(", "user.", "!", ",", "é", "\n", "-"],
        );
        let _ = evaluate(&world, &String::from_utf8_lossy(&damaged).replace('\0', "")).await;
    }
}
