"""A catch-at-age model whose numbers and fishing mortalities are states (Nielsen and Berg 2014)."""
