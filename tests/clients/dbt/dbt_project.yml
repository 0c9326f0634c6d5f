name: shop
profile: shop
models:
  +persist_docs: { relation: true, columns: true }
