use std::{collections::BTreeMap, sync::Arc};

use mcalert_model::Service;
use rand::SeedableRng;

use super::*;
use crate::Index;

#[test]
fn any_history_of_changes_answers_like_a_plain_list() {
    let mut random = StdRng::seed_from_u64(2);
    let mut index: Index = [area(json!({"id": "0"}))].into_iter().collect();
    let mut list = BTreeMap::from(Service::ALL.map(|service| ((service, "0".to_owned()), area(json!({})))));
    let mut hits = 0;
    for _ in 0..1500 {
        let (id, service) = (random.random_range(0..40).to_string(), Service::ALL[random.random_range(0..3)]);
        let mut east = || random.random_range(0.0..1000.0);
        let centres = [(); 6].map(|()| lon_lat(east(), 0.0));
        let several = json!({"type": "MultiPoint", "coordinates": centres});
        let changes = match random.random_range(0..8) {
            0 => {
                index.remove(&id);
                list.retain(|key, _| key.1 != id);
                continue;
            }
            1 => {
                index.remove_from(service, &id);
                list.remove(&(service, id));
                continue;
            }
            2 => {
                json!({"id": id, "geometry": {"type": "Cells", "cells": ["1-1-1", "1-1-2"]}, "radius_m": null})
            }
            3 => json!({"id": id, "geometry": several, "notify_crossing": true}),
            _ => {
                json!({"id": id, "geometry": point(random.random_range(0.0..1000.0)), "services": [service]})
            }
        };
        let written = written(changes).unwrap();
        index.insert(written.compile().unwrap());
        list.extend(
            written.services.iter().map(|&service| ((service, id.clone()), written.compile().unwrap())),
        );

        let serving_cell = Some(format!("1-1-{}", random.random_range(1..5)));
        let here = Position { serving_cell, ..position(0, random.random_range(0.0..1000.0), 0.0) };
        let expected =
            list.iter().filter(|(key, area)| key.0 == service && area.shape().covers(&here, 0.0).unwrap());
        let found: Vec<_> = index.containing(service, &here).iter().map(|area| area.id()).collect();
        assert_eq!(found, expected.map(|(key, _)| key.1.as_str()).collect::<Vec<_>>());
        hits += found.len();
    }
    assert!(hits > 1000);
    (0..40).for_each(|id| index.remove(&id.to_string()));
    assert!(index.is_empty());
}

#[test]
fn an_area_loaded_once_per_service_is_held_once() {
    let index: Index = Service::ALL.iter().map(|service| area(json!({"services": [service]}))).collect();
    let [first, _, last] = Service::ALL.map(|service| index.get(service, "a").unwrap());
    assert!(Arc::ptr_eq(first, last));
}

#[test]
fn validity_changes_are_listed_in_order_until_their_area_goes() {
    let mut index = Index::default();
    index.insert(area(json!({"valid_from": time(10), "valid_until": time(30)})));
    index.insert(area(json!({"id": "b", "valid_until": time(20)})));
    assert!(index.validity_changes(time(10)).eq([(time(20), "b"), (time(30), "a")]));
    index.insert(area(json!({"id": "b"})));
    index.remove_from(Service::Mcdata, "a");
    assert!(index.validity_changes(time(0)).eq([(time(10), "a"), (time(30), "a")]));
}
