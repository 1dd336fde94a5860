/**
 * How a function's statements are planned.
 *
 * - `'index scans'` is for functions that read a queue table. The statistics of such a table are
 *   missing or stale most of the time, and a sequential scan that suits an empty table takes minutes
 *   under a backlog. A disabled scan inflates the estimated cost, which would trigger JIT
 *   compilation, so JIT is turned off too.
 * - `'any scan'` leaves the choice to the planner.
 * - `'as the caller'` is for helper functions. Each setting costs time at every call, so a helper
 *   relies on the settings and the search path of the function that calls it.
 */
type Planning = 'index scans' | 'any scan' | 'as the caller';

export interface FunctionDefinition {
  /** The name, the parameters and the return type. */
  readonly signature: string;
  /** The table whose rows the function returns. The signature then has no return type. */
  readonly returnsRowsOf?: string;
  readonly planning: Planning;
  /** The PL/pgSQL block. Table names need no schema. */
  readonly body: string;
}

/** @param schema The schema's name as an SQL identifier. */
export function createFunctionSql(schema: string, definition: FunctionDefinition): string {
  const { signature, returnsRowsOf, planning, body } = definition;
  const returns = returnsRowsOf ? ` returns setof ${schema}.${returnsRowsOf}` : '';
  const anyScan = `\n  set search_path = ${schema}, pg_temp set plan_cache_mode = force_generic_plan`;
  const settings = {
    'index scans': `${anyScan}\n  set enable_seqscan = off set enable_bitmapscan = off set jit = off`,
    'any scan': anyScan,
    'as the caller': '',
  }[planning];
  return `
create function ${schema}.${signature}${returns} language plpgsql${settings}
as $function$${body}
$function$;`;
}
