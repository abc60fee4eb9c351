//! The functions that exist for many data types and are named `TYPE-OPERATION`: equality, order,
//! bags and sets.

use std::cmp::Ordering;

use super::{BOOLEAN, BagOp, Function, INTEGER, Op, Type};
use crate::DataType;

pub fn resolve(name: &str) -> Option<Function> {
    use DataType::{Date, DateTime, Double, Integer, String, Time};

    let (type_name, operation) = name.split_once('-')?;
    let data_type = DataType::from_name(type_name)?;
    let one = Type::One(data_type);
    let bag = Type::Bag(data_type);
    let ordered = matches!(data_type, String | Integer | Double | Time | Date | DateTime);
    let test = |f| Function::test([one, one], f);
    let on_bags = |params: &[Type], returns, op| Function::new(params, returns, Op::Bag(op));
    Some(match operation {
        "equal" => test(|a, b| a == b),
        "less-than" if ordered => test(|a, b| a.compare(b).is_some_and(Ordering::is_lt)),
        "less-than-or-equal" if ordered => test(|a, b| a.compare(b).is_some_and(Ordering::is_le)),
        "greater-than" if ordered => test(|a, b| a.compare(b).is_some_and(Ordering::is_gt)),
        "greater-than-or-equal" if ordered => {
            test(|a, b| a.compare(b).is_some_and(Ordering::is_ge))
        }
        "one-and-only" => on_bags(&[bag], one, BagOp::OneAndOnly),
        "bag-size" => on_bags(&[bag], INTEGER, BagOp::Size),
        "is-in" => on_bags(&[one, bag], BOOLEAN, BagOp::IsIn),
        "bag" => on_bags(&[], bag, BagOp::Make).variadic(one),
        "intersection" => on_bags(&[bag, bag], bag, BagOp::Intersection),
        "union" => on_bags(&[bag, bag], bag, BagOp::Union).variadic(bag),
        "at-least-one-member-of" => on_bags(&[bag, bag], BOOLEAN, BagOp::Overlaps),
        "subset" => on_bags(&[bag, bag], BOOLEAN, BagOp::Subset),
        "set-equals" => on_bags(&[bag, bag], BOOLEAN, BagOp::SetEquals),
        _ => return None,
    })
}
