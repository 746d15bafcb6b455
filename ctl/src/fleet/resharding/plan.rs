//! Which slots go where.

use respool_fleet::{Group, Move, Slots};

fn hand(slots: Slots, from: &Group, to: &str) -> Move {
    Move { slots, from: from.name.clone(), to: to.into(), begun: false }
}

/// One move for each group that has some of the slots.
pub fn gather(groups: &[Group], slots: &Slots, to: &str) -> Vec<Move> {
    let moves = groups
        .iter()
        .filter(|group| group.name != to)
        .map(|it| hand(it.slots.within(slots), it, to));
    moves.filter(|it| !it.slots.is_empty()).collect()
}

/// Gives each group but the leaving one the same number of slots, moving as few as it can.
pub fn even_out(groups: &[Group], leaving: Option<&str>) -> Vec<Move> {
    let mut staying: Vec<_> =
        groups.iter().filter(|group| Some(group.name.as_str()) != leaving).collect();
    staying.sort_by_key(|group| std::cmp::Reverse(group.slots.len()));
    let (all, count) =
        (groups.iter().map(|group| group.slots.len()).sum::<usize>(), staying.len().max(1));
    let share = |group: &Group| {
        let rank = staying.iter().position(|it| it.name == group.name);
        rank.map_or(0, |rank| all / count + usize::from(rank < all % count))
    };
    let mut needs: Vec<_> =
        groups.iter().map(|it| (&it.name, share(it).saturating_sub(it.slots.len()))).collect();
    let mut moves = Vec::new();
    // Removing a group takes nothing from the others.
    for group in groups.iter().filter(|group| leaving.is_none_or(|name| name == group.name)) {
        let mut spare = group.slots.iter().skip(share(group));
        for (name, need) in &mut needs {
            let slots: Slots = spare.by_ref().take(*need).collect();
            *need -= slots.len();
            moves.extend((!slots.is_empty()).then(|| hand(slots, group, name)));
        }
    }
    moves
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(ranges: &[&str], leaving: Option<&str>) -> Vec<String> {
        let group = |(name, slots): (&str, &&str)| Group {
            name: name.into(),
            nodes: Vec::new(),
            slots: slots.parse().unwrap(),
        };
        let groups: Vec<_> = ["a", "b", "c"].into_iter().zip(ranges).map(group).collect();
        even_out(&groups, leaving)
            .iter()
            .map(|it| format!("{} {} {}", it.from, it.slots, it.to))
            .collect()
    }

    #[test]
    fn only_what_is_above_a_share_moves() {
        assert_eq!(plan(&["0-511", "512-1023", ""], None), ["a 342-511 c", "b 853-1023 c"]);
        assert_eq!(plan(&["0-340", "341-682", "683-1023"], None), [""; 0]);
        assert_eq!(
            plan(&["0-340", "341-682", "683-1023"], Some("b")),
            ["b 341-511 a", "b 512-682 c"]
        );
        assert_eq!(plan(&["0-899", "900-999", "1000-1023"], Some("b")), ["b 900-999 c"]);
    }
}
