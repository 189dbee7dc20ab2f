//! On plain input, the number of allocations does not depend on the number of items.

use fieldbridge_codec::{Decode, alcobarrier, ipgate, xmlio};

/// Enough for every buffer to reach its size, whichever way the pieces fall.
const MANY: usize = 5_000;

/// Decodes `start`, copies of `item` and `end`, whole and in TCP segments.
#[track_caller]
fn allocates_nothing_an_item<D: Decode + Default>(start: &str, item: &str, end: &str) {
    for size in [usize::MAX, 1460] {
        let [some, twice_as_many] = [MANY, 2 * MANY].map(|count| {
            let (reply, mut items) = ([start, &item.repeat(count), end].concat(), 0);
            let allocations = allocation_counter::measure(|| {
                let mut decoder = D::default();
                for piece in reply.as_bytes().chunks(size) {
                    decoder.feed(piece, |_| items += 1).unwrap();
                }
                decoder.finish(|_| items += 1).unwrap();
            });
            assert!(items >= count);
            allocations.count_total
        });
        assert_eq!(some, twice_as_many, "in pieces of {size}");
        assert!(some < 50, "{some} allocations in pieces of {size}");
    }
}

#[test]
fn the_counter_sees_an_allocation() {
    assert_eq!(allocation_counter::measure(|| drop(std::hint::black_box(vec![1]))).count_total, 1);
}

#[test]
fn a_tag_is_not_allocated() {
    allocates_nothing_an_item::<xmlio::Decoder>(
        "<UVPinfo><GetCurrentPipeValuesResponse><PipeList>",
        "<Pipes PipeNumber=\"4\">\r\n<TagList>\r
<Tags TagName=\"RP4_Pu\" Comment=\"Напор\" Measure=\"кПа\" TimeStamp=\"2025-02-03T04:05:06.789\">\r
 <Value>612.25</Value></Tags>\r
<Tags TagName=\"RP4_Twrk\"><Value>2ч03м04с</Value></Tags>\r
<Tags TagName=\"P4_alg\"><Value>нет</Value><ValueInt>-1</ValueInt></Tags>\r\n</TagList>\r\n</Pipes>\r\n",
        "</PipeList></GetCurrentPipeValuesResponse></UVPinfo>",
    );
}

#[test]
fn a_reading_is_not_allocated() {
    let readings = r#"{"v":"-7,25"},{"v":"No"},{"v":"900,00","l":"1,5","f":"M1"}, { "v": "1e3" },"#;
    allocates_nothing_an_item::<ipgate::Decoder>(r#"{"tii":["#, readings, r#"{"v":"0"}]}"#);
}

#[test]
fn an_event_is_not_allocated() {
    let event = r##"{"imp":2,"dat":"03.02.2025 04:05:06.789","adr":"#TC7:2:9","n":" Ввод 2","t":"Ключ","st":"Откл"},"##;
    allocates_nothing_an_item::<ipgate::Decoder>(r#"{"events":["#, event, "{}]}");
}

#[test]
fn a_node_is_not_allocated() {
    allocates_nothing_an_item::<ipgate::Decoder>(r#"{"items":["#, r#"{"n":"Щит","id":3},"#, r#"{"id":4}]}"#);
}

#[test]
fn a_state_of_a_test_is_not_allocated() {
    let state = r#"{"Code":5,"AdCode":3,"DescrRU":"Ждите"},"#;
    allocates_nothing_an_item::<alcobarrier::Decoder>(r#"{"startTest":"Ok","Result":["#, state, r#"{"Code":9}]}"#);
}
