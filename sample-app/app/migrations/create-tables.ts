import type { MigrationInterface, QueryRunner } from 'typeorm';

export class CreateTables1767225600000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    // No unique key keeps a ride, an audit record or a ledger entry from being written twice, so
    // what the demo and the tests count is the work of @Acidic alone.
    await runner.query(`
      CREATE TABLE drivers (
        id text PRIMARY KEY,
        email text NOT NULL,
        licence text NOT NULL,
        status text NOT NULL DEFAULT 'pending'
      );
      CREATE TABLE bookings (
        id uuid PRIMARY KEY,
        idempotency_key text NOT NULL UNIQUE,
        rider text NOT NULL,
        driver_id text NOT NULL REFERENCES drivers,
        fare integer NOT NULL
      );
      CREATE TABLE rides (
        id serial PRIMARY KEY,
        booking_id uuid NOT NULL,
        fare integer NOT NULL,
        charge_id text
      );
      CREATE INDEX ON rides (booking_id);
      CREATE TABLE audit_records (
        id serial PRIMARY KEY,
        ride_id integer NOT NULL REFERENCES rides,
        action text NOT NULL
      );
      CREATE TABLE ledger_entries (
        id serial PRIMARY KEY,
        driver_id text NOT NULL REFERENCES drivers,
        amount integer NOT NULL,
        transfer_id text
      );
      CREATE INDEX ON ledger_entries (driver_id);
      CREATE TABLE reports (
        driver_id text NOT NULL REFERENCES drivers,
        entries integer NOT NULL,
        text text NOT NULL,
        PRIMARY KEY (driver_id, entries)
      );

      INSERT INTO drivers VALUES
        ('ada', 'ada@example.com', 'AB-123456', 'approved'),
        ('grace', 'grace@example.com', 'CD-654321', 'approved');
    `);
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query(
      'DROP TABLE reports, ledger_entries, audit_records, rides, bookings, drivers',
    );
  }
}
