/** Runs a statement whose parameters are $1, $2 and so on, and gives its rows. */
export type Query = <Row = unknown>(sql: string, ...values: (string | number)[]) => Promise<Row[]>;

export interface Driver {
  /** Lends a connection that nothing else uses meanwhile. */
  withConnection<Result>(work: (query: Query) => Promise<Result>): Promise<Result>;
  close(): Promise<void>;
}

/** SQLite in memory. It has one connection, so its users take turns. */
export async function embedded(): Promise<Driver> {
  const { Database } = await (await import('sql.js')).default();
  const database = new Database();
  const query: Query = async <Row>(sql: string, ...values: (string | number)[]) => {
    const statement = database.prepare(sql, values);
    try {
      const rows: Row[] = [];
      while (statement.step()) rows.push(statement.getAsObject() as Row);
      return rows;
    } finally {
      statement.free();
    }
  };
  let lastTurn: Promise<unknown> = Promise.resolve();
  return {
    withConnection(work) {
      const turn = lastTurn.then(() => work(query));
      lastTurn = turn.catch(() => {});
      return turn;
    },
    close: () => lastTurn.then(() => database.close()),
  };
}

export async function postgres(connectionString: string): Promise<Driver> {
  const pool = new (await import('pg')).Pool({ connectionString });
  return {
    async withConnection(work) {
      const client = await pool.connect();
      try {
        return await work(async (sql, ...values) => (await client.query(sql, values)).rows);
      } finally {
        client.release();
      }
    },
    close: () => pool.end(),
  };
}
