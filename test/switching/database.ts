/** SQLite in memory. It has one connection, so its users take turns. */
export async function embedded() {
  const { Database } = await (await import('sql.js')).default();
  const database = new Database();
  async function query(sql: string, ...values) {
    const [{ columns, values: rows } = { columns: [], values: [] }] = database.exec(sql, values);
    return rows.map((row) => Object.fromEntries(columns.map((name, at) => [name, row[at]])));
  }
  let lastTurn: Promise<unknown> = Promise.resolve();
  return {
    withConnection(work) {
      const turn = lastTurn.then(() => work(query));
      lastTurn = turn.catch(() => {});
      return turn;
    },
  };
}
