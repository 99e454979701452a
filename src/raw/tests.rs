//! The treap, against a sorted list.

extern crate std;

use core::cell::Cell;
use core::ptr::NonNull;
use std::vec::Vec;

use super::tree::{Branches, Order, Tree};

struct Node {
    key: usize,
    weight: u32,
    branches: Branches<Node>,
}

impl Order for Node {
    type Node = Self;

    fn branches(node: &Self) -> &Branches<Self> {
        &node.branches
    }

    fn is_before(node: &Self, other: &Self) -> bool {
        node.key < other.key
    }

    fn weight(node: &Self) -> u32 {
        node.weight
    }
}

/// Nodes with the keys 1, 3, 5 and so on, so that there is a missing key on each side of each.
fn nodes(count: usize, mut weight: impl FnMut(usize) -> u32) -> Vec<Node> {
    let node = |index| Node { key: 2 * index + 1, weight: weight(index), branches: Branches::NONE };
    (0..count).map(node).collect()
}

/// A tree that cannot outlive its nodes, and the keys that it should have, in order.
struct Rig<'a> {
    tree: Tree<Node>,
    nodes: &'a [Node],
    keys: Vec<usize>,
}

impl<'a> Rig<'a> {
    fn new(nodes: &'a [Node], members: impl IntoIterator<Item = usize>) -> Self {
        let mut rig = Self { tree: Tree::EMPTY, nodes, keys: Vec::new() };
        members.into_iter().for_each(|index| rig.toggle(index));
        rig
    }

    /// Removes a node if the tree has it, and otherwise inserts it.
    fn toggle(&mut self, index: usize) {
        let node = &self.nodes[index];
        match self.keys.binary_search(&node.key) {
            Ok(place) => {
                self.keys.remove(place);
                self.tree.remove(node);
            }
            Err(place) => {
                self.keys.insert(place, node.key);
                // SAFETY: the node is not in the tree, and is borrowed for as long as the tree lives.
                unsafe { self.tree.insert(NonNull::from(node)) };
            }
        }
    }

    /// The first key from `key` on, and the number of nodes that the search looked at.
    fn seek(&self, key: usize) -> (Option<usize>, usize) {
        let depth = Cell::new(0);
        let found = self.tree.seek(|node| {
            depth.set(depth.get() + 1);
            node.key.cmp(&key)
        });
        // SAFETY: the nodes are borrowed.
        (found.map(|node| unsafe { node.as_ref() }.key), depth.get())
    }
}

#[test]
fn a_search_finds_what_a_sorted_list_has() {
    let (count, rounds) = if cfg!(miri) { (8, 30) } else { (60, 3000) };
    for weights in [1, 4] {
        let mut rng = fastrand::Rng::with_seed(1);
        let nodes = nodes(count, |_| rng.u32(..weights));
        let mut rig = Rig::new(&nodes, []);
        for _ in 0..rounds {
            rig.toggle(rng.usize(..count));
            for key in 0..=2 * count {
                let expected = rig.keys.iter().copied().find(|&other| other >= key);
                assert_eq!(rig.seek(key).0, expected, "{key} in {:?}", rig.keys);
            }
        }
    }
}

#[test]
fn nodes_that_come_and_go_in_order_leave_the_tree_shallow() {
    let count = if cfg!(miri) { 64 } else { 4096 };
    let nodes = nodes(count, |_| 0);
    let mut rig = Rig::new(&nodes, 0..count);
    for removed in [0..0, 0..count / 2] {
        removed.for_each(|index| rig.toggle(index));
        // The priorities depend on the addresses, which differ from run to run. A random tree has a
        // mean depth of 1.4 logarithms, so this bound leaves a wide margin.
        let depths = rig.keys.iter().map(|&key| rig.seek(key).1);
        let mean = depths.sum::<usize>() / rig.keys.len();
        assert!(mean <= 3 * count.ilog2() as usize, "{mean}");
    }
}

#[test]
fn the_heaviest_node_is_the_root() {
    let nodes = nodes(16, |index| (index * 7 % 16) as u32);
    let mut rig = Rig::new(&nodes, 0..16);
    for weight in (0..16).rev() {
        let index = nodes.iter().position(|node| node.weight == weight).unwrap();
        assert_eq!(rig.seek(nodes[index].key), (Some(nodes[index].key), 1));
        rig.toggle(index);
    }
    assert_eq!(rig.seek(0), (None, 0));
}
