pub const REVISION: u64 = 54460;
pub async fn serve(_: std::sync::Arc<crate::shared::Shared>, _: tokio::net::TcpStream) {}
