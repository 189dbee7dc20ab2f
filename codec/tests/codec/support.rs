//! Runs a decoder every way that must give the same result.

use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

pub use crate::wire::{Run, Wire};

impl Wire {
    /// Decodes `input` whole, with no fast path, and in pieces of several sizes.
    #[track_caller]
    pub fn decode(self, input: impl AsRef<[u8]>) -> Run {
        let input = input.as_ref();
        let expected = self.by_grammar(input);
        for size in [usize::MAX, 1, 2, 7, 61, 1460] {
            assert_eq!(self.feed(input.chunks(size)), expected, "in pieces of {size}");
        }
        expected
    }

    #[track_caller]
    pub fn items(self, input: impl AsRef<[u8]>) -> Value {
        let run = self.decode(input);
        assert_eq!(run.error, None);
        run.items.into()
    }

    /// One member of every item.
    #[track_caller]
    pub fn column(self, key: &str, input: impl AsRef<[u8]>) -> Value {
        self.items(input).as_array().unwrap().iter().map(|item| item[key].clone()).collect()
    }

    #[track_caller]
    pub fn error(self, input: impl AsRef<[u8]>) -> String {
        self.decode(input).error.unwrap().to_string()
    }
}

pub fn windows_1251(text: &str) -> Vec<u8> {
    encoding_rs::WINDOWS_1251.encode(text).0.into_owned()
}

pub fn text(body: Vec<u8>) -> String {
    String::from_utf8(body).unwrap()
}

pub fn tags(tags: &str) -> String {
    format!("<UVPinfo><GetCommonResponse><TagList>{tags}</TagList></GetCommonResponse></UVPinfo>")
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(280), failure_persistence: None, ..Config::default() }
}

pub static PIPES: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r
<UVPinfo>\r\n<GetCurrentPipeValuesResponse>\r\n<PipeList>\r
<Pipes PipeNumber=\"1\"> <TagList /></Pipes>\r
<Pipes PipeNumber=\"4\">\r\n<TagList>\r
<Tags TagName=\"RP4_Pu\" Comment=\"Напор\" Measure=\"кПа\" TimeStamp=\"2025-02-03T04:05:06.789\">\r
 <Value>612.25</Value></Tags>\r
<Tags TagName=\"RP4_Twrk\"><Value>2ч03м04с</Value></Tags>\r
<Tags TagName=\"P4_carrier\"><Value>пар &amp; газ</Value><ValueInt>5</ValueInt></Tags>\r
<Tags TagName=\"P4_alg\"><Value>нет</Value><ValueInt>-1</ValueInt></Tags>\r
</TagList>\r\n</Pipes>\r\n</PipeList>\r\n</GetCurrentPipeValuesResponse>\r\n</UVPinfo>";

pub static ARCHIVE: &str = r#"<UVPinfo><GetArchivesResponse>
<ArchData BeginTime="2025-02-03T04:00:00.000" EndTime="2025-02-03T05:00:00" PipeNumber="4" NextTime="2025-02-03T07:30:00.000" />
<ArchItems><Value Index="S" Measure="т" Header="Итог ">12.500000</Value><!-- a > b -->
<Value Index="NSS"><![CDATA[ 17 ]]></Value></ArchItems></GetArchivesResponse></UVPinfo>"#;

pub static INSTANT: &str = r#"{"ts":[{"v":"1","f":"NU"}],"ti":[{"v":"-7,25"},{"v":"No"}],[{"v":8,5","f":"E"}],"tii":[{"v":"900,00","l":"1,5"}]}"#;

pub static EVENTS: &str = r##"{"events":[{"imp":2,"dat":"03.02.2025 04:05:06.789","adr":"#TC7:2:9","n":" Ввод 2","t":"Ключ","st":"Откл "},{"imp":0,"dat":"03.02.2025 04:05:07.000","adr":"#TC0:0:0","n":"\"Сброс\"","t":"","st":""}]}"##;

pub static TREE: &str = r#"{"total":300,"lastId":12,"items":[{"n":"Щит","id":3},{"n":"Цех","id":12}]}"#;

pub static TEST: &str = r#"{"startTest":"Ok","Result":[{"Code":5,"AdCode":3,"DescrRU":"Ждите }]"},{"AnalyzerStat":{"Code":7,"Result":0.42,"UnitRU":"мг/л"}}]}"#;

pub static STREAM: &str = "event: initialState\ndata: {\"AnalyzerStat\":{\"Code\":4,\"DescrRU\":\"Покой\"},\"IN1\":\"Off\"}\n\n: alive\n\ndata: {\"IN1\":\"On\"}\n\n";

pub static REPORT: &str = "Мельница-k010\r\n\r\nv001\r\n n1\r\n  03.02.25 4 Полный   120.5 300.0 6.000 -1.5\r\nv014\r\n n2\r\n  03.02.25 23 Nepolnyj 0.25 1 2 3\r\n\r\n";

pub static UPLOAD: &str = "--a$b@c#\r\nContent-Disposition: form-data; \"report\"; filename=\"r.txt\"\r\nContent-Type: text/plain\r\n\r\nМельница-k010\r\n\r\nv001\r\n n1\r\n  03.02.25 4 Полный   120.5 300.0 6.000 -1.5\r\nv014\r\n n2\r\n  03.02.25 23 Nepolnyj 0.25 1 2 3\r\n\r\n--a$b@c#--\r\n";

pub static READ: &str = r#"<e:Envelope xmlns:type="urn:x"><e:Body><d:ReadResponse><d:ReadResult ServerState="running" ReplyTime="2025-02-03T04:05:06+03:00"/>
<d:RItemList><d:Items ClientItemHandle="0" ItemName="Бак" Timestamp="2025-02-03T04:05:06.5">
<d:Value i:type="d:ArrayOfInt"><int>1</int><int>-2</int></d:Value><d:Quality QualityField="uncertainSubNormal"/></d:Items>
<d:Items ClientItemHandle="1" ResultID="d:E_UNKNOWNITEMNAME"/></d:RItemList>
<d:Errors ID="d:E_UNKNOWNITEMNAME"><d:Text>No such item</d:Text></d:Errors></d:ReadResponse></e:Body></e:Envelope>"#;

pub static SAMPLES: [(Wire, &str); 12] = [
    (Wire::Xmlio, PIPES),
    (Wire::Xmlio, ARCHIVE),
    (Wire::Ipgate, INSTANT),
    (Wire::Ipgate, EVENTS),
    (Wire::Ipgate, TREE),
    (Wire::Alcobarrier, TEST),
    (Wire::Stream, STREAM),
    (Wire::Capture, TEST),
    (Wire::Capture, STREAM),
    (Wire::Flowtec, REPORT),
    (Wire::Flowtec, UPLOAD),
    (Wire::Xmlda, READ),
];
