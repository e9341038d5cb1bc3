"""What columns are called: in English, French and German, and the main ones in a few others.

Each is a pattern for a name in lower case, without accents, and with _ between its words.
"""

import re
from collections.abc import Sequence

from insurance_assets.ingest.sheet import without_accents


def plain(name: str) -> str:
    """A name as the patterns expect it: "Nb Sinistres" and NbSinistres are nb_sinistres."""
    bare = without_accents(name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", "_", bare)
    return re.sub(r"[\W_]+", "_", spaced).strip("_").lower()


def word(choices: str) -> str:
    """A pattern for any of these as a whole word."""
    return f"(^|_)({choices})(_|$)"


def share_matching(pattern: str, texts: Sequence[str]) -> float:
    """The share of these names or labels that a pattern matches; 0 if there are none."""
    return sum(bool(re.search(pattern, plain(text))) for text in texts) / max(len(texts), 1)


_NUMBER = "(id|no|n|nr|num|number|numero|nummer|ref|reference|key)"
_CLAIM = (
    "(claims?|clms?|sin|sinistres?|siniestros?|sinistr(i|os?)|scha(e?den|des?)|schd|skad(or|er)?"
    "|szkod)"
)
_COUNT = "(n|nb|nbr|nbre|no|num|number|numero|nombre|cnt|count|anz|anzahl|zahl|ant|antal|aantal)"
_POLICY = (
    "(pol|policy|a?police|polizz?a|polisy?|quote|devis|angebot|contra(c?t|t?to)|vertrag|vs|vsn)s?"
)
_PERSON = "(customer|cust|cliente?|holder|party|household|member|assure|kunden?|vn|partner)"

ID = word("id|uuid|guid|key|ref|reference|vsnr|vnr") + (
    f"|{_POLICY}_?{_NUMBER}$|^{_NUMBER}_?(de_)?{_POLICY}$|^{_POLICY}$|^id{_PERSON}"
)
QUOTE_ID = "(quote|devis|angebot).*(id|ref|no|num|nr)"
CUSTOMER = f"{_PERSON}_?{_NUMBER}?$|^{_NUMBER}_?{_PERSON}"
CLAIM_ID = f"^({_CLAIM}|loss|dossier)_?{_NUMBER}?$|^{_NUMBER}_?(de_)?({_CLAIM}|dossier)$"
CLAIM_ID += "|^expediente$"

EXPOSURE_STEM = "expos|esposiz|ekspoz"
EXPOSURE = (
    f"{EXPOSURE_STEM}|"
    + word("expo?|je|annees?_police")
    + "|(policy|vehicle|car|earned|risk)_?years|on_risk|on_cover|in_force|jahreseinheit"
)
SIZE = "^(insured|holders|policies|duration|duree|dauer|laufzeit|weights?)$"
MAYBE_EXPOSURE = f"{SIZE}|^(years|term)$|days|jours|tage|months|mois|monate"
DAYS, MONTHS = "day|jour|tage|dias", "month|mois|monat"
START = "start|incep|begin|beg$|ef+e[ct]|debut|ingang|decorr|last_renewal|" + word(
    "(valid|cover|date)?from|von|ab|deb|eff|inicio"
)
END = "expir|ablauf|echeance|next_renewal|ende$|^eind|vencim|scadenz|" + word(
    "(cover|policy|pol)?end(date|dt)?|(valid|cover|date)?to|todate|until|(date)?fin|bis|exp|stop"
)
CANCELLED = "cancel|terminat|laps|resili|storn|annul|anulac|royement|" + word(
    "canc|cancd|canx|cnx|cxl|cncl|ceased?"
)
QUOTED = "quot|devis|angebot"
BIRTH, LICENCE = "birth|dob|naiss|geb(urt|_|$)|nacim", "licen|permis|fu(e)?hrerschein"
AGE = "^(driv(er)?_?)?(age|alter)(_(conducteur|vn))?$"
YEAR = (
    "^(id_)?(uw|underwriting|policy|pol|accident|cal|calendar|gescha(e)?fts|kalender)?_?"
    "(year|yr|annee|exercice|jahr|period|periode)$"
)

LAPSED = "laps|churn|resili|storn|ku(e)?ndig"
BOUND = (
    "bound|bind|sold|sale|conver(t|sion)(?!ible)|purchased|bought|accepted|renewed|^won$"
    "|souscri|vendu|abschluss|abgeschlossen"
)
DECLINED = "declin|refus|abgelehnt"
RENEWAL = "^(is_)?(renewal|renouvellement|verla(e)?ngerung)"
STATUS = "status|statut|outcome|result"
# These are a status column's values, not its name.
POLICY_STATE = f"{CANCELLED}|expir|in_?force|on_risk|en_cours|" + word(
    "live|(in)?active|renewed|void|ntu|actif|aktiv|gekundigt"
)
PRICE = (
    "^(?!.*(freq|pay|method))(.*(premium|price|pra(e)?mie|beitrag|cotis)|.*"
    + word("prem|gwp|prime|prima|premi[eoa]|skladka")
    + ")"
)
PART_OF_PRICE = word(
    "commiss?ions?|brokerage|courtage|ipt|levy|insurance_tax|tax_(amount|amt)|versicherungs?steuer"
)
VEHICLE = "veh|car|list|neuf"

PAST = (
    r"prior|prev|past|(^|_)(last|old)|hist|free|no_claim|ncd|ncb|_\d+_?y|anter|anteced|preced"
    r"|vor(scha|jahr)|frei|vrij|sans_sin|\d_?(ans|jahre)|(freq|amt)_?[35]$"
)
CLAIM_COUNT = f"^{_COUNT}?_?(of_|de_)?{_CLAIM}_?{_COUNT}?(_year|_total)?$"
CLAIM_FLAG = f"^(has_)?(claim|clm|sinistre|schaden|target)$|^{_CLAIM}_?(ind|occ|flag|indicator)$"
SOME_COUNT = f"^{_COUNT}_?(of_|de_)?{_CLAIM}|{_CLAIM}_?{_COUNT}(_|$)|_{_CLAIM}$|^{_CLAIM}_|^freq$"
PAID = "paid|payment|regle|zahlung|bezahlt|paga[dt]o|betaald"
RESERVE = "reserv|riserv|outstanding|provision|ru(e)?ckstell|pendiente|" + word("os|psap|sap")
COSTS = (  # the likeliest first
    "incurred|aufwand|" + word("charges?|chg"),
    f"({_CLAIM}|loss).*(amount|amt|cost|cst|kost|total|paid|size|betrag|ho(e)?he|summe|last)"
    f"|(amount|amt|cost|cout|montant|mnt|mt|importe).*{_CLAIM}",
    PAID,
    "^(total_)?(amount|cost|loss|losses|claims|cout|montant|betrag|kosten)$",
)
ANY_COST = "amount|amt|cost|loss|severity|cout|montant|mnt|betrag|kost|importe"
AVERAGE = "av(era)?ge?|freq|moyen|mean|schnitt|ratio"
OUTCOME = (
    "claim|clm|paid|incurred|loss|reserve|recover|severity|sinist|scha(e)?den|recours"
    "|^freq(uency)?$|^(average|avg)$|cancel|^status$|^(policy|quote)_status$"
)
PERIL_WORDS = word(
    "tpl|bi|pd|damage|fire|theft|windscreen|glass|collision|liability|storm|water|flood|other"
    "|vol|incendie|bdg|rc|dommages?|haftpflicht|kasko|diebstahl|glas|feuer|sturm"
)
PERIL = (
    "peril|cover|guarantee|garan[tz]i|cause|ursache|gefahr|sparte|schaden_?art|nature|type|deckung"
)
# What is left of a name without these is its peril.
COUNT_WORDS = (
    f"^({_COUNT}(?=[a-z_]{{2}})_?)?(of_|de_)?({_CLAIM}_?)?({_COUNT}_)?|(_{_CLAIM})?(_{_COUNT})?$"
)
OCCURRED = "loss|accid|oc+ur|incident|event|surv|sinie?str|schaden?_?(tag|datum)|eintritt|^dol$"
REPORTED = "report|notif|open|decl|ouvert|meld"
BOOKED = "paid|pay|book|trans|movement|regl|paiement|compta|zahl|buch"
MOVEMENT = "trans|movement|pay|mouvement|buch|status"

CODE = (
    "zon|make|brand|marque|marke|region|area|code|type|class|territory|state|county|district"
    "|channel|zip|postal|plz|depart|commune|kanton|bezirk|agent|broker|model"
)
SCALE = "bonus|malus|" + word("bm|ncd|ncb")
FOLLOWS_PRICE = "rank|competitor|" + word("position")
INSTRUMENT = "loading|rate_review|(price|prem|premium|rate)_?test|test_(arm|cell|group)"
LONGITUDE, LATITUDE = "^(lon|long|lng|longitude)$", "^(lat|latitude)$"
SPLIT = "^(fold|split|set|sample|train|test|learn|holdout)$"
