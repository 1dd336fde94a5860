/**
 * Planner settings for the functions that run for every event. The statistics of a queue table are
 * missing or stale most of the time, and a sequential scan that suits an empty table takes minutes
 * under a backlog. A disabled scan inflates the estimated cost, which would turn on JIT compilation.
 */
const INDEX_SCANS_ONLY = `
  set enable_seqscan = off set enable_bitmapscan = off set jit = off
  set plan_cache_mode = force_generic_plan`;

export interface FunctionDefinition {
  /** The name, the parameters and the return type. */
  readonly signature: string;
  /** The table whose rows the function returns. The signature then has no return type. */
  readonly returnsRowsOf?: string;
  /** The PL/pgSQL block. Table names need no schema. */
  readonly body: string;
  /** Leaves the choice of scans to the planner. For functions that may read a whole table. */
  readonly mayScanTables?: boolean;
}

/** @param schema The schema's name as an SQL identifier. */
export function createFunctionSql(schema: string, definition: FunctionDefinition): string {
  const { signature, returnsRowsOf, body, mayScanTables } = definition;
  const returns = returnsRowsOf ? ` returns setof ${schema}.${returnsRowsOf}` : '';
  return `
create function ${schema}.${signature}${returns} language plpgsql
  set search_path = ${schema}, pg_temp${mayScanTables ? '' : INDEX_SCANS_ONLY}
as $function$${body}
$function$;`;
}
