//! Statements grown at random from templates: whatever parses must print as SQL that gives the same tree.

use std::sync::LazyLock;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::parse_stored;

const SEEDS: u64 = 3000;

/// In a template, `E` stands for an expression, `N` for a name, `Q` for a query and `T` for a table.
const STATEMENTS: &str = "Q | Q | Q FORMAT N | EXPLAIN Q | DESCRIBE T | INSERT INTO N ( N , N ) Q | DELETE FROM N WHERE E
    | CREATE TABLE N ( N UInt8 DEFAULT E COMMENT 'c' , N ALIAS E , CONSTRAINT N CHECK E ) PARTITION BY E ORDER BY E
    | CREATE TABLE N ( N MATERIALIZED E , INDEX N E TYPE minmax ) ORDER BY E COMMENT 'c' | CREATE VIEW N . N AS Q
    | ALTER TABLE N UPDATE N = E IN PARTITION E WHERE E | CREATE FUNCTION N AS ( N , N ) -> E
    | CREATE ROW POLICY N ON N USING E TO N | CREATE USER N DEFAULT ROLE N SETTINGS N = 1 | GRANT N TO N";

const QUERIES: &str = "SELECT E | SELECT E N , E AS N FROM T | SELECT DISTINCT E FROM T WHERE E | ( Q ) UNION ALL Q | Q EXCEPT Q
    | Q INTERSECT ( Q ) | WITH E AS N , N AS ( Q ) SELECT E | SELECT * EXCEPT N , N . * APPLY N FROM T ARRAY JOIN E
    | SELECT E FROM T LEFT JOIN T ON E , T | SELECT E GROUP BY E , E HAVING E | SELECT E ORDER BY E DESC WITH FILL TO E
    | SELECT E LIMIT E BY E OFFSET E | SELECT E FROM T JOIN T USING N LIMIT E";

const TABLES: &str = "N | N . N | N AS N FINAL | N ( E ) | ( Q ) N | N SAMPLE E";

const LEAVES: &str = r"N | N | N | N . N | 1 | -2 | 0.5 | -0. | 1e30 | nan | 'a\'\xff' | NULL | true | [ ] | ( ) | * | { N : UInt8 }";

const EXPRESSIONS: &str = "E + E | E - E | E * E | - E | NOT E | E AND E | E OR E | E = E | E IN E | E NOT LIKE E | E IS NULL
    | E BETWEEN E AND E | E ? E : E | E :: Int8 | E [ E ] | ( E ) . 1 | ( E ) . N | ( E ) | ( E AS N ) | ( E , E ) | ( E , ) | [ E , E ]
    | N ( E ) | N ( E , E ) | N ( ) | N ( E ) ( E ) | N ( N -> E , E ) | N ( DISTINCT E ) | N ( E ) OVER ( N ORDER BY E )
    | N ( E ) OVER N | ( Q ) | E > ALL ( Q ) | CASE E WHEN E THEN E END | INTERVAL E DAY | CAST ( E AS String )
    | POSITION ( E IN E ) | TRIM ( BOTH E FROM E ) | E IS NOT DISTINCT FROM E";

const NAMES: &str = "a b c all any array as asc between by case cast columns comment count cube date day default desc distinct
    end except exists extract filter format from function global in index interval is lambda left like limit mod none not
    null or over partition position range rollup rows select settings some substring table top trim tuple values with";

static NAME_LIST: LazyLock<Vec<&str>> = LazyLock::new(|| NAMES.split_whitespace().collect());

fn grow(templates: &str, depth: u32, random: &mut StdRng, text: &mut String) {
    let templates: Vec<_> = templates.split('|').collect();
    for word in templates.choose(random).unwrap().split_whitespace() {
        let deeper = depth.saturating_sub(1);
        match word {
            "E" if depth == 0 || random.random_bool(0.4) => grow(LEAVES, 0, random, text),
            "E" => grow(EXPRESSIONS, deeper, random, text),
            "Q" => grow(if depth == 0 { "SELECT E" } else { QUERIES }, deeper, random, text),
            "T" => grow(TABLES, deeper, random, text),
            "N" => {
                let name = *NAME_LIST.choose(random).unwrap();
                text.push_str(&if random.random_bool(0.7) {
                    format!("`{name}` ")
                } else {
                    format!("{name} ")
                });
            }
            _ => text.extend([word, " "]),
        }
    }
}

#[test]
fn whatever_parses_prints_back() {
    let (mut accepted, mut wrong) = (0, Vec::new());
    for seed in 0..SEEDS {
        let mut text = String::new();
        grow(STATEMENTS, 3, &mut StdRng::seed_from_u64(seed), &mut text);
        let Ok(statement) = parse_stored(&text) else { continue };
        accepted += 1;
        let printed = statement.to_string();
        if parse_stored(&printed).as_ref() != Ok(&statement) {
            wrong.push(format!("seed {seed}: {text}\n  printed as {printed}"));
        }
    }
    wrong.sort_by_key(String::len);
    assert!(
        wrong.is_empty(),
        "{} differ, such as:\n{}",
        wrong.len(),
        wrong[..wrong.len().min(25)].join("\n")
    );
    assert!(accepted > SEEDS / 2, "{accepted}");
}
