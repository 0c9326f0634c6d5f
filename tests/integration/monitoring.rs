//! Metrics for Prometheus.

use hothouse_tests::{Client, TestServer};

#[test]
fn without_a_config_the_metrics_need_a_login_and_a_grant() {
    let server = TestServer::start();
    server.query("CREATE USER carol IDENTIFIED BY 'sing'");
    let text = server.client().get("/metrics").text();
    for line in [
        "# TYPE ClickHouseProfileEvents_Query counter",
        "ClickHouseProfileEvents_Query 1",
        "ClickHouseMetrics_PageCacheBytes 0",
        "ClickHouseAsyncMetrics_Uptime 0",
    ] {
        assert!(text.lines().any(|own| own == line), "{line}");
    }
    assert_eq!(server.client().as_user("alice", "wrong").get("/metrics").error_code(), Some(516));
    assert_eq!(server.client().as_user("carol", "sing").get("/metrics").error_code(), Some(497));
}

#[test]
fn the_port_of_the_config_serves_only_metrics_and_to_anyone() {
    let setup = TestServer::setup().config("prometheus: {port: 0, endpoint: /stats, events: false}");
    let server = setup.users("users: {default: {password: closed}}").start();
    let scraper = Client::new(server.addresses().prometheus.unwrap());
    let text = scraper.get("/stats").text();
    assert!(text.contains("ClickHouseMetrics_Query 0") && !text.contains("ProfileEvents"), "{text}");
    assert_eq!(scraper.as_user("alice", "wonder").post("SELECT 1").status, 404);
    assert_eq!(server.client().get("/stats").status, 401);
}
