"""The role that a column's name suggests. Terms are written without accents."""

from enum import Enum, auto

from drocli.data.column_names import Terms


class Role(Enum):
    STATUS = auto()
    SOLD_OUT = auto()
    IN_STOCK = auto()
    CLOSED = auto()
    OPEN = auto()
    FORECAST = auto()
    EVENT = auto()
    WEATHER = auto()
    LAG = auto()
    PRICE = auto()
    TERMS = auto()
    STOCK = auto()
    IDENTIFIER = auto()
    AFTERWARDS = auto()
    MONEY = auto()
    DEMAND = auto()
    QUANTITY = auto()
    SALES = auto()
    ACTIVITY = auto()
    CALENDAR = auto()
    ASSET = auto()
    CATEGORY = auto()
    ITEM = auto()
    PLACE = auto()
    PERSON = auto()
    CODE = auto()
    UNKNOWN = auto()


_NUMBERED = "(?:id|no|nr|num|number|nummer|numero|ref|reference|code)"
_DOCUMENT = (
    "(?:order|sale|sales order|transaction|txn|trans|line|row|record|auftrag|bestell|commande|pedido|po)"
)
# The first role that fits is taken, so that `sold_out` is not a quantity and `sales_price` is a price.
_ROLES = {
    Role.SOLD_OUT: Terms(
        "sold out, soldout, sell ?out flag, stock ?outs?, out of stock, oos, ran out, censored, ausverkauft, "
        "rupture, epuise, agotado, esaurito, esgotado, uitverkocht"
    ),
    Role.STATUS: Terms(
        "*status, state, stage, statut, etat, estado, stato, situacao, "
        "(?:line|entry|event|row|record|sales?|order|invoice|doc|document|transaction|trans|movement) type, "
        "*belegart, *bewegungsart, *buchungsart, *postenart, *auftragsart, vorgang*, bwart, auart, mvt, "
        "in out, direction, movement"
    ),
    Role.IN_STOCK: Terms("in ?stock, availab*, verfugbar, lieferbar, en stock, disponib*, op voorraad"),
    Role.CLOSED: Terms("closed, geschlossen, ruhetag, ferme, cerrado, chiuso, fechado, gesloten"),
    Role.OPEN: Terms("open, geoffnet, offen, ouvert, abierto, aperto, aberto"),
    Role.EVENT: Terms(
        "*promo*, discount*, markdown, deal, offer, on sale, campaign, coupon, advert*, ads?, marketing, "
        "display, featured, *holiday*, event*, festival, payday, snap, booked, bookings?, reserv*, *aktion, "
        "rabatt*, werbung, *feiertag, *ferien, ferie, vacances, remise, soldes, festivo, feriado, oferta, "
        "descuento, sconto, actie, korting, feestdag"
    ),
    Role.WEATHER: Terms(
        "temp, temps, temperat*, tmax, tmin, tavg, rain, rainfall, rainy, precip*, snow, snowfall, sun, "
        "sunny, sunshine, wind, windspeed, humid*, hum, clouds?, cloudy, weather*, wetter*, regen, "
        "niederschlag, sonne, sonnenstunden, bewolkung, windgeschwindigkeit, pluie, meteo, lluvia, pioggia, "
        "chuva, neerslag, hdd, cdd, degree days, 气温, 気温"
    ),
    Role.FORECAST: Terms("forecast*, fcst, predict*, plan, planned, budget, expected, *prognose, prevision*"),
    Role.LAG: Terms(
        "lag, lagged, rolling, moving, ma [0-9]+, prev, previous, prior, yesterday, ly, "
        "last (?:year|week|month|day), vorjahr*, vorwoche*, vortag*, cumul*, ytd, mtd"
    ),
    Role.PRICE: Terms(
        "*prices?, rrp, msrp, tariff?, *preis, prix, precio, prezzo, preco, *prijs, pris, cena, цена, 单价, "
        "価格"
    ),
    Role.TERMS: Terms(
        "per (?:case|pack|box|carton|pallet), (?:case|pack|lot|batch) (?:size|qty|quantity), moq, "
        "min(?:imum)? order, reorder*, lead ?time, capacity, vpe, mindest*, ^staff$"
    ),
    Role.STOCK: Terms(
        "^balance$, stock, stocks, stocked, inventory, on ?hand, on order, in transit, due [0-9]+, left, "
        "leftovers?, "
        "remaining, unsold, baked, produced, prepared, supplied, *bestand, lager, voorraad, existencias, "
        "inventario, giacenza, estoque, kalan"
    ),
    Role.IDENTIFIER: Terms(
        f"{_DOCUMENT} ?{_NUMBERED}, ticket, receipt*, invoice*, bill, basket, uuid, timestamp, bon, "
        "bonnummer, document, doc, "
        "beleg*, rechnung*, auftrag, auftragsnummer, facture, factura, commande, pedido, scontrino, unnamed"
    ),
    Role.AFTERWARDS: Terms(
        "^(?:qty |quantity )?in$, waste*, wastage, spoil*, shrink*, returns, returned, refund*, shipped, "
        "delivered, received, fulfilled, lost, "
        "expired, discarded, damaged, scrap*, cancel*, profit, margin, cogs, tax, vat, tips?, retoure*, "
        "gewinn, mwst, marge, tva, iva, merma, "
        "reason, ^notes?$, comments?, remarks?, bemerkung*, absagegrund"
    ),
    Role.MONEY: Terms(
        "revenue*, turnover, takings, value, costs?, spend, gmv, eur, euros?, usd, gbp, chf, dollars?, "
        "erlos*, betrag, *wert, kosten, ca, chiffre d affaires, montant, importe, ingresos?, importo, "
        "ricav*, fatturato, valor, receita, omzet, bedrag, wartosc, выручка, сумма, 金额, 金額"
    ),
    Role.DEMAND: Terms("demand, demands, demande, demanda, domanda, nachfrage, bedarf, vraag, спрос, 需求*"),
    Role.QUANTITY: Terms(
        "^out$, solgt, quantity, quantities, qty, units, sold, pieces, pcs, covers, portions, *menge, "
        "anzahl, stuck*, "
        "stueck*, stk, *absatz, verkauft, quantite*, qte, unites, vendus?, cantidad, unidades, quantita, "
        "pezzi, quantidade, qtd, aantal, verkocht, antal, ilosc, sat[iı]lan, miktar, "
        "количество, кол во, *数量, 销量, 販売数"
    ),
    Role.SALES: Terms(
        "sales, umsatz, verkauf, verkaufe, ventes?, ventas?, vendite, vendas?, verkoop, salg, forsaljning, "
        "sprzedaz, продажи, 売上"
    ),
    Role.ACTIVITY: Terms(
        "orders, volume, load, consumption, usage, calls, count, cnt, rentals, rides, trips, passengers, "
        "arrivals, admissions, customers, visitors, visits, guests, footfall, traffic, transactions, "
        "tickets, sessions, views, pageviews, clicks, verbrauch, kunden, besucher, gaste, clients, clientes, "
        "consommation, consumo"
    ),
    Role.CALENDAR: Terms(
        "year, yr, month, mnth, week, wk, day, hour, hr, weekday, weekend, workingday, dow, dayofweek, "
        "quarter, season, period, date, time, shift, jahr, monat, woche, kw, tag, wochentag, stunde, "
        "uhrzeit, annee, mois, semaine, jour, heure, ano, mes, semana, dia, hora, anno, mese, settimana, "
        "giorno, jaar, maand, dag"
    ),
    Role.ASSET: Terms(
        "ticker, symbol*, isin, cusip, permno, wkn, asset, security, instrument, fund, coin, aktie, "
        "wertpapier, titre"
    ),
    Role.CATEGORY: Terms(
        "category, family, dept, department, group, brand, *gruppe, kategorie, famille, rayon, categoria"
    ),
    Role.ITEM: Terms(
        "item*, lineitem*, product*, matnr, article, sku, part, material, ean, upc, plu, barcode, stockcode, "
        "dish, flavou?r, *artikel*, produkt*, produit, reference, articulo, prodotto, articolo, produto, "
        "товар, артикул, 商品*"
    ),
    Role.PLACE: Terms(
        "store*, shop, branch, outlet, site, location, warehouse, depot, region, city, restaurant, filiale*, "
        "plant, werks?, standort, markt, filial, magasin, tienda, sucursal, negozio, loja, winkel, "
        "filiaal, butik, sklep, магазин, 门店*, 店舗*"
    ),
    Role.PERSON: Terms(
        "customer*, client, member, user, cashier, employee, staff id, clerk, server, till, register, "
        "account, contact*, buyer, e ?mail, payment*, tender, "
        f"kunnr, kunde*, kasse, kassen ?{_NUMBERED}, kassierer, zahl*, cliente, paiement, pago"
    ),
    Role.CODE: Terms(f"{_NUMBERED}, key, zip, postcode, plz"),
}
_NUMBER_OF = Terms("(?:number|no|num|nr|n) of")
_TRANSACTION = Terms("transaction, txn, trans")
_STOCK_CODE = Terms(f"(?:stock|inventory item) {_NUMBERED}, stock item")
_ADDRESS = Terms("billing, ship, shipping, delivery, (?:ship|bill|sell) ?to, po (?:city|region)")
_PARTY = Terms("sold (?:to|by), id, nr, nummer, code")
_KIND = Terms("type, typ, tipo, art, kind, soort")
_REBATE = Terms("discounts, (?:discount|promo|coupon)s? (?:amount|value|total), total discount, rabattbetrag")
# What is counted or sold: `item_count` and `store_sales` are amounts, whatever else they name.
AMOUNTS = (Role.DEMAND, Role.QUANTITY, Role.SALES, Role.ACTIVITY)
# What tells series apart, in order of preference.
SERIES = (Role.ITEM, Role.PLACE, Role.CATEGORY, Role.ASSET, Role.CODE)
KNOWN_IN_ADVANCE = (Role.EVENT, Role.WEATHER, Role.PRICE, Role.FORECAST)
MARKET_INDEX = Terms("s ?p ?500, spx, gspc, index, benchmark, market, dax, ftse ?(?:100)?, nasdaq, dji")
CASH = Terms("cash, rf, risk ?free, money market, t ?bills?, geldmarkt")
DAYS_RANGE = Terms("open, high, low, eroffnung*, hoch, tief, ouverture, apertura, maximo, minimo")
TRADED = Terms("vol, volume, volumen, change")
LATER_DATE = Terms(
    "ship*, deliver*, due, expir*, updated, modified, paid, end, birth*, liefer*, livraison, entrega"
)
LINE_TOTAL = Terms("total*, subtotal, amount, sum, summe, gesamt*, totaal")
BASE_UNIT = Terms("base, basis*")
QUANTITY = _ROLES[Role.QUANTITY]


def role_of(name: str) -> Role:
    """The first role whose terms occur in the name, with a few exceptions."""
    if _STOCK_CODE.search(name):
        return Role.ITEM
    if _KIND.fullmatch(name):
        return Role.STATUS
    if _REBATE.search(name):
        return Role.AFTERWARDS
    role = next((role for role, terms in _ROLES.items() if terms.search(name)), Role.UNKNOWN)
    if role in (Role.IDENTIFIER, Role.STATUS) and QUANTITY.search(name):
        return Role.QUANTITY
    if role in AMOUNTS and _PARTY.search(name):
        return Role.PERSON
    if role in (Role.PLACE, Role.CODE, Role.UNKNOWN) and _ADDRESS.search(name):
        return Role.PERSON
    if role is Role.UNKNOWN and _TRANSACTION.fullmatch(name):
        return Role.IDENTIFIER
    if role is Role.CODE and _NUMBER_OF.search(name):
        return Role.ACTIVITY
    if role in (*AMOUNTS, Role.UNKNOWN) and any(sign in name for sign in "$€£¥"):
        return Role.MONEY
    return role
