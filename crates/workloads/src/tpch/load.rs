//! Copies the generator's rows into the tables.

use std::fmt::{Display, Write};
use std::pin::pin;

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::Client;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator,
    PartSuppGenerator, RegionGenerator, SupplierGenerator,
};

const CHUNK_BYTES: usize = 1 << 16;

pub async fn load(client: &Client, scale: f64) -> anyhow::Result<()> {
    client.batch_execute(include_str!("tables.sql")).await?;
    copy(client, "region", RegionGenerator::new(scale, 1, 1).iter()).await?;
    copy(client, "nation", NationGenerator::new(scale, 1, 1).iter()).await?;
    copy(client, "part", PartGenerator::new(scale, 1, 1).iter()).await?;
    copy(
        client,
        "supplier",
        SupplierGenerator::new(scale, 1, 1).iter(),
    )
    .await?;
    copy(
        client,
        "partsupp",
        PartSuppGenerator::new(scale, 1, 1).iter(),
    )
    .await?;
    copy(
        client,
        "customer",
        CustomerGenerator::new(scale, 1, 1).iter(),
    )
    .await?;
    copy(client, "orders", OrderGenerator::new(scale, 1, 1).iter()).await?;
    copy(
        client,
        "lineitem",
        LineItemGenerator::new(scale, 1, 1).iter(),
    )
    .await?;
    Ok(client.batch_execute(include_str!("indexes.sql")).await?)
}

async fn copy(
    client: &Client,
    table: &str,
    rows: impl Iterator<Item = impl Display>,
) -> anyhow::Result<()> {
    let command = format!("COPY {table} FROM STDIN (DELIMITER '|', FREEZE)");
    let (mut sink, mut chunk) = (
        pin!(client.copy_in::<_, Bytes>(&command).await?),
        String::new(),
    );
    for row in rows {
        write!(chunk, "{row}")?;
        // The generator ends a row with one more delimiter.
        chunk.pop();
        chunk.push('\n');
        if chunk.len() >= CHUNK_BYTES {
            sink.send(std::mem::take(&mut chunk).into()).await?;
        }
    }
    sink.send(chunk.into()).await?;
    sink.finish().await?;
    Ok(())
}
