seeds:
  - name: orders
    config: { event_time: at }
models:
  - name: paid
    description: Orders that are paid
    columns:
      - name: id
        description: The order's number
        data_tests: [unique, not_null]
      - name: customer
        data_tests:
          - relationships: { arguments: { to: ref('totals'), field: customer } }
