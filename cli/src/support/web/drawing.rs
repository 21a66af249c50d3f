//! Where a channel's members go in its picture: each island on a circle, in the order of their ids, so that
//! little moves when one comes or goes.

use std::{collections::BTreeMap, f32::consts::TAU, fmt::Write};

use relaygrid_tokio::{NatKind, PeerId, directory::Shape};

const WIDTH: f32 = 900.0;
/// The radius of an island that has every member.
const RADIUS: f32 = 210.0;
const MARGIN: f32 = 52.0;
/// More would be a solid disc. Of a larger graph, an even share is drawn.
const MAX_DOTS: usize = 1000;
const MAX_LINES: usize = 3000;
const MAX_NAMED: usize = 48;

pub struct Dot {
    pub peer: PeerId,
    pub nat: NatKind,
    pub at: (i32, i32),
    /// Where its name goes, if there is room for names.
    pub label: Option<(i32, i32)>,
}

pub struct Island {
    pub title: String,
    pub centre: (i32, i32),
    pub radius: i32,
}

#[derive(Default)]
pub struct Drawing {
    pub size: (i32, i32),
    pub islands: Vec<Island>,
    pub dots: Vec<Dot>,
    pub dot_radius: i32,
    /// SVG paths.
    pub direct: String,
    pub relayed: String,
    pub is_partial: bool,
}

impl Drawing {
    pub fn of(Shape { members, edges, .. }: &Shape) -> Self {
        let mut islands = BTreeMap::<_, Vec<_>>::new();
        for (at, member) in members.iter().enumerate() {
            islands.entry(member.island.unwrap_or(usize::MAX)).or_default().push(at);
        }
        let (mut drawing, mut places) = (Self::default(), vec![None; members.len()]);
        let (mut left, mut top, mut row) = (0.0, 0.0, 0.0f32);
        let share = members.len().div_ceil(MAX_DOTS).max(1);
        for (&number, island) in islands.iter().take(MAX_DOTS) {
            let radius = if island.len() == 1 {
                0.0
            } else {
                RADIUS * (island.len() as f32 / members.len() as f32).sqrt()
            };
            let side = 2.0 * (radius + MARGIN) + 24.0;
            if left + side > WIDTH {
                (left, top, row) = (0.0, top + row, 0.0);
            }
            let (x, y) = (left + side / 2.0, top + side / 2.0 + 10.0);
            (left, row) = (left + side, row.max(side));
            drawing.size = (drawing.size.0.max(left as i32), (top + row) as i32);
            let name = if number == usize::MAX {
                "joining".into()
            } else {
                format!("island {}", number + 1)
            };
            let (title, centre) = (format!("{name}: {}", island.len()), (x as i32, y as i32));
            drawing.islands.push(Island { title, centre, radius: (radius + MARGIN - 4.0) as i32 });
            for (turn, &at) in island.iter().enumerate() {
                let (sin, cos) = (TAU * turn as f32 / island.len() as f32).sin_cos();
                let out = |radius: f32| ((x + radius * sin) as i32, (y - radius * cos) as i32);
                places[at] = Some(out(radius));
                let label = (members.len() <= MAX_NAMED).then(|| out(radius + 27.0));
                drawing.dots.extend((turn % share == 0).then_some(Dot {
                    peer: members[at].peer,
                    nat: members[at].nat,
                    at: out(radius),
                    label,
                }));
            }
        }
        for edge in edges.iter().step_by(edges.len().div_ceil(MAX_LINES).max(1)) {
            if let [Some(from), Some(to)] = edge.ends.map(|at| places[at]) {
                let path = if edge.is_relayed { &mut drawing.relayed } else { &mut drawing.direct };
                _ = write!(path, "M{} {}L{} {}", from.0, from.1, to.0, to.1);
            }
        }
        drawing.dot_radius = (300 / members.len().max(1)).clamp(2, 8) as i32;
        drawing.is_partial = drawing.dots.len() < members.len() || edges.len() > MAX_LINES;
        drawing
    }
}
