-- Up Migration

-- A refresh that finds room in its row's page writes to no index.
alter table grants set (fillfactor = 85);

-- These have no primary key, and would refuse updates and deletes while they are published for logical replication.
alter table sign_in_counts replica identity full;
alter table former_apis replica identity full;
